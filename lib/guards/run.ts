import type { FastifyReply, FastifyRequest } from 'fastify'
import { WatchedPromise } from '../async/watched-promise.js'
import { AuthState } from '../auth/state.js'
import { headersHaveLeft } from '../http/headers.js'
import { hasBegunSending, ignoreSecondResponse } from '../http/reply-patches.js'
import { asError, errors } from '../reporting/errors.js'
import { surviving } from '../reporting/survive.js'
import { logFailure } from '../reporting/warn-once.js'
import { beforeWork } from './rules/after-work.js'
import { awaitRule, enterByCall } from './rules/forms.js'
import type { Carrier, Rule } from './rules/rule.js'

export type Work = (auth: unknown, value?: unknown) => unknown

const UNAWAITED = "a guard's run() failed, and nobody awaited it"

async function judgeThenWork(rule: Rule, request: FastifyRequest, work: Work): Promise<unknown> {
  if (typeof work !== 'function')
    throw new errors.InvalidUse('run() takes the work as a function: g.run(request, auth => …)')
  const state = enterByCall('run', request)
  const carrier: Carrier | undefined = rule.hasValue ? {} : undefined
  const { auth } = await awaitRule(rule, state, 'never', carrier)
  const noteWorkDone = beforeWork(rule, state, auth)
  try {
    return await (carrier ? work(auth, carrier.value) : work(auth))
  } finally {
    noteWorkDone()
  }
}

/** A failure that nobody has awaited becomes the response, unless one has begun. */
function sendOrLog(reply: FastifyReply, error: unknown): void {
  if (hasBegunSending(reply) || reply.sent || headersHaveLeft(reply)) return logFailure(reply.log, error, UNAWAITED)
  ignoreSecondResponse(reply)
  reply.send(asError(error))
}

/** `g.run`. The response never waits for it, since its work may be what sends the response. */
export function runWithRule(rule: Rule, request: FastifyRequest, work: Work): Promise<unknown> {
  const state = typeof request?.raw === 'object' ? AuthState.of(request) : undefined
  const log = state?.reply.log
  const report =
    state === undefined || state.readOnly !== undefined
      ? (error: unknown) => logFailure(log, error, UNAWAITED)
      : surviving(state.reply.log, (error: unknown) => sendOrLog(state.reply, error))
  return WatchedPromise.of(judgeThenWork(rule, request, work), report)
}
