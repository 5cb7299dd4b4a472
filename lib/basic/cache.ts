import { createHmac, generateKeySync } from 'node:crypto'
import type { FastifyRequest } from 'fastify'
import { LruMap } from 'toad-cache'
import type { Awaitable, Clock } from '../../types/time.js'
import { after, isPromise } from '../async/awaitable.js'
import { callAuthenticate } from '../password/queue.js'

const MOST_ENTRIES = 10_000

export type CheckPassword = (username: string, password: string, request: FastifyRequest) => Awaitable<unknown>

/**
 * Remembers successes for `lifeMs`, and lets requests with the same credentials share a check that is under way. The
 * cache holds no password: its keys are HMACs, under a key that lives only here.
 */
export function rememberSuccesses(
  authenticate: (username: string, password: string) => unknown,
  lifeMs: number,
  timeout: number,
  now: Clock,
): CheckPassword {
  const hmacKey = generateKeySync('hmac', { length: 256 })
  const validUntil = new LruMap<number>(MOST_ENTRIES)
  const underWay = new Map<string, { answer: PromiseLike<unknown>; requests: FastifyRequest[] }>()
  return (username, password, request) => {
    // A username holds no colon, so no two pairs join to the same text.
    const key = createHmac('sha256', hmacKey).update(`${username}:${password}`).digest('base64')
    const asked = now()
    if (asked < (validUntil.get(key) ?? -Infinity)) return true
    const shared = underWay.get(key)
    shared?.requests.push(request)
    if (shared !== undefined) return shared.answer

    const requests = [request]
    const answer = callAuthenticate(timeout, requests, () =>
      after(authenticate(username, password), answer => {
        if (answer === true) validUntil.set(key, asked + lifeMs)
        return answer
      }),
    )
    if (!isPromise(answer)) return answer
    const forget = () => underWay.delete(key)
    answer.then(forget, forget)
    underWay.set(key, { answer, requests })
    return answer
  }
}
