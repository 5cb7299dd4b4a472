import createError from '@fastify/error'
import type { FastifyReply, FastifyRequest } from 'fastify'

// Before 5.12.2, Fastify hands a malformed URL straight to a not-found handler if its method has no routes. No hook runs,
// and whatever the handler throws ends the process.

/** The error that later releases respond with. */
const BadUrl = createError('FST_ERR_BAD_URL', 'The URL is not valid', 400)

/** The router gives every other request an object of parameters. */
export const isUnroutable = (request: FastifyRequest): boolean => request.params === null && request.is404

export function refuseUnroutable(reply: FastifyReply): undefined {
  const { statusCode, code, message } = new BadUrl()
  reply.code(400).send({ statusCode, code, error: 'Bad Request', message })
}
