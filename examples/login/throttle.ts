import rateLimit from '@fastify/rate-limit'
import type { FastifyRequest } from 'fastify'
import { verifyPassword } from 'fastify-auth-suite'
import fastifyPlugin from 'fastify-plugin'
import { type Credentials, db } from './db.js'

declare module 'fastify' {
  interface FastifyInstance {
    /** Counts a guess under `key`, by default the account's, and resolves to its credentials if the password is right. */
    tryPassword(
      request: FastifyRequest,
      username: string,
      password: string,
      key?: string,
    ): Promise<Credentials | undefined>
  }
}

/** The config of each route that hashes a password, which takes 128 MiB of memory. */
export const byAddress = { rateLimit: { max: 10, timeWindow: '1 minute' } }

// An attacker may have many addresses, so guesses are also limited by account.
export const throttle = fastifyPlugin(async app => {
  await app.register(rateLimit, { global: false })
  const guessed = new WeakMap<FastifyRequest, string>()
  const keyGenerator = (request: FastifyRequest) => guessed.get(request) ?? ''
  const countGuess = app.createRateLimit({ max: 10, timeWindow: '10 minutes', keyGenerator })

  app.decorate('tryPassword', async (request, username, password, key = `account ${username}`) => {
    guessed.set(request, key)
    const limit = await countGuess(request)
    if (!limit.isAllowed && limit.isExceeded) throw Object.assign(new Error('Too many guesses'), { statusCode: 429 })
    const credentials = await db.findCredentials(username)
    // An unknown user takes as long as a wrong password.
    const valid: boolean = await verifyPassword(password, credentials?.hash)
    return valid ? credentials : undefined
  })
})
