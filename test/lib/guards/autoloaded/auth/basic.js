export { basicAuth as default } from 'fastify-auth-suite'

export const autoConfig = { authenticate: () => true }
