import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto'
import { bearerToken, guard, isWebToken, requireScopes } from 'fastify-auth-suite'
import { SignJWT } from 'jose'
import { createApp, fakeClock } from './app.js'

export const secret = 'a secret of at least thirty-two bytes'

/** The keys are read back from text, since Node 20 can deadlock if it collects garbage while it exports a generated key. */
export function keyPair(type, options) {
  const made = generateKeyPairSync(type, { ...options, privateKeyEncoding: { type: 'pkcs8', format: 'pem' } })
  return { privateKey: createPrivateKey(made.privateKey), publicKey: createPublicKey(made.privateKey) }
}
export const rsaPair = (modulusLength = 2048) => keyPair('rsa', { modulusLength })
export const ecPair = (namedCurve = 'P-256') => keyPair('ec', { namedCurve })
export const pem = (key, type = key.type === 'public' ? 'spki' : 'pkcs8') => key.export({ format: 'pem', type })

/** Signs with jose, so that no test depends on our own signer being right. */
export function sign(claims, key = secret, header = { alg: 'HS256' }) {
  return new SignJWT(claims).setProtectedHeader(header).sign(typeof key === 'string' ? Buffer.from(key) : key)
}

export async function tokenApp(t, options, setUp) {
  const app = createApp(t)
  const now = options.now ?? fakeClock()
  await app.register(bearerToken, { now, ...options })
  app.get('/', { preHandler: guard(isWebToken) }, request => request.auth.token)
  app.get('/public', request => ({ auth: request.auth }))
  app.get('/scoped', { preHandler: requireScopes('notes.read', 'notes.write') }, () => 'ok')
  setUp?.(app)
  const ask = async (token, url = '/') => app.inject({ url, headers: { authorization: `Bearer ${await token}` } })
  return { app, now, ask, status: async (token, url) => (await ask(token, url)).statusCode }
}
