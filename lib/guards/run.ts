import type { FastifyReply, FastifyRequest } from 'fastify'
import { isPromise } from '../async/awaitable.js'
import { WatchedPromise } from '../async/watched-promise.js'
import { AuthState } from '../auth/state.js'
import { headersHaveLeft } from '../http/headers.js'
import { hasBegunSending, ignoreSecondResponse } from '../http/reply-patches.js'
import { asError, errors } from '../reporting/errors.js'
import { surviving } from '../reporting/survive.js'
import { logFailure } from '../reporting/warn-once.js'
import { areSame, contentsOf } from './rules/answers.js'
import { abandon } from './rules/enforce.js'
import { awaitRule, enterByCall } from './rules/forms.js'
import { notePass } from './rules/last-check.js'
import { progressOf } from './rules/progress.js'
import type { Carrier, Check, Rule } from './rules/rule.js'

export type Work = (auth: unknown, value?: unknown) => unknown

const UNAWAITED = "a guard's run() failed, and nobody awaited it"

/** Says whether the rule accepts the request after its own work. An async predicate's earlier answer stands. */
function stillAccepts(rule: Rule, auth: object, request: FastifyRequest): boolean {
  try {
    const outcome = rule.check(auth, request, 'as-loaded')
    abandon(outcome)
    return !isPromise(outcome) && outcome === undefined
  } catch {
    return false
  }
}

/**
 * Returns the rule for the last check of a `run`, which asks async predicates again only about changes that follow its work.
 * It is a rule of its own, since the same guard on the route or its scope must still be asked about what the work has changed.
 */
function afterWork(rule: Rule, before: unknown[] | undefined, auth: object, request: FastifyRequest): Rule {
  const after = before && contentsOf(auth, request)
  if (before === undefined || after === undefined || areSame(before, after)) return rule
  const check: Check = (now, _request, keep) =>
    rule.check(now, request, areSame(after, contentsOf(now, request)) ? 'as-loaded' : keep)
  return { ...rule, check }
}

async function judgeThenWork(rule: Rule, request: FastifyRequest, work: Work): Promise<unknown> {
  if (typeof work !== 'function')
    throw new errors.InvalidUse('run() takes the work as a function: g.run(request, auth => …)')
  const state = enterByCall('run', request)
  const carrier: Carrier | undefined = rule.hasValue ? {} : undefined
  const { auth } = await awaitRule(rule, state, 'never', carrier)
  const [user, judged] = [state.session?.user, state.reply.request]
  const { answers, loads } = progressOf(judged)
  const before = auth !== null && (answers ?? loads) ? contentsOf(auth, judged) : undefined
  try {
    return await (carrier ? work(auth, carrier.value) : work(auth))
  } finally {
    // In a hook, the rule must still pass before the handler. The exception is work that itself changes the user, as a
    // logout does, or takes the right away.
    const isSameUser = auth !== null && state.auth === auth && state.session?.user === user
    const isOpen = state.readOnly === undefined && !state.reply.sent
    if (isOpen && isSameUser && stillAccepts(rule, auth, judged)) notePass(state, afterWork(rule, before, auth, judged))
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
