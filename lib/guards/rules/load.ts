import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import { after, isPromise } from '../../async/awaitable.js'
import { AuthState, isNobody } from '../../auth/state.js'
import { headersHaveLeft } from '../../http/headers.js'
import { isObject } from '../../options/options.js'
import { errors } from '../../reporting/errors.js'
import { cannotWait, contentsOf, hasLeft, sessionUser, stillHolds } from './answers.js'
import { type Predicate, UNAUTHORIZED } from './check.js'
import { hasSameInputs, inputsOf } from './inputs.js'
import { type Load, type Loads, progressOf } from './progress.js'
import type { Check, KeepAnswer, Refusal } from './rule.js'

// `load` is a `permit` that keeps its answer. All guards that are built on one loader share that answer, so a request
// makes one query. The loader runs again whenever what it was asked about may have changed.

/** libsql's client gives such a result. A row of the app's own may have an empty list called `rows` too, and must pass. */
function isEmptyResult(value: unknown): boolean {
  if (!isObject(value) || !Array.isArray(value.rows) || value.rows.length > 0) return false
  return 'rowsAffected' in value || Object.keys(value).every(key => key === 'rows' || key === 'columns')
}

const isNothing = (value: unknown): boolean => isNobody(value) || value instanceof Error || isEmptyResult(value)

/** Such a request lasts as long as its connection, so an answer may be hours old. One from `rawAuth` has no response. */
function isLasting(request: FastifyRequest): boolean {
  const state = AuthState.of(request)
  return state === undefined || state.readOnly !== undefined || state.reply.sent || headersHaveLeft(state.reply)
}

/** Says whether a call was made about the request as it is now. */
function isCurrent(load: Load, auth: object, request: FastifyRequest, given: unknown, keep: KeepAnswer): boolean {
  if (load.round !== progressOf(request).loadRound || (keep !== 'if-unchanged' && isLasting(request))) return false
  return stillHolds(load, auth, request, given, 'if-unchanged') && hasSameInputs(load.inputs, request)
}

/** Makes each loader of the request run again, for the next check that can wait for it. */
export function outdateLoads(request: FastifyRequest): void {
  progressOf(request).loadRound++
}

/** Records a call that has just been made. What changes while it waits counts as a change since. */
function noteCall(loads: Loads, returned: unknown, auth: object, request: FastifyRequest, given: unknown): Load {
  const number = ++loads.count
  const onAnswer = (value: unknown): void => {
    load.result = { value }
    if (number > (loads.answered?.number ?? 0)) loads.answered = { load, number }
  }
  const onFailure = (error: unknown): never => {
    if (loads.newest === load) loads.newest = undefined
    throw error
  }
  // A query builder runs its query each time that `then` is called, so it is wrapped once, here.
  const answer = isPromise(returned) ? Promise.resolve(returned).then(onAnswer, onFailure) : undefined
  answer?.catch(() => undefined)
  const [user, contents] = [sessionUser(request), contentsOf(auth, request)]
  const load: Load = {
    answer,
    given,
    auth,
    user,
    contents,
    inputs: inputsOf(request),
    round: progressOf(request).loadRound,
  }
  if (answer === undefined) onAnswer(returned)
  return (loads.newest = load)
}

/** Passes if the loader finds something, and puts that in the carrier. */
export function checkLoad(loader: Predicate, refusal: Refusal, takesValue = false): Check {
  if (typeof loader !== 'function')
    throw new errors.InvalidUse('load() takes a function that returns the row, or nothing to refuse the request')
  return function check(auth, request, keep, carrier): Awaitable<Refusal | undefined> {
    const all = (progressOf(request).loads ??= new WeakMap())
    const loads = all.get(check) ?? { count: 0 }
    all.set(check, loads)
    const given = takesValue ? carrier?.value : undefined
    const call = () => (takesValue ? loader(auth, request, given) : loader(auth, request))
    const conclude = ({ user }: Load, value: unknown): Refusal | undefined => {
      if (hasLeft(user, request)) return UNAUTHORIZED
      if (isNothing(value)) return refusal
      if (carrier !== undefined) carrier.value = value
      return undefined
    }

    const last = cannotWait(keep) ? loads.answered?.load : undefined
    if (last !== undefined && stillHolds(last, auth, request, given, 'if-same-user')) {
      // After a change, `require` and `allows` ask a synchronous loader again, as they do a synchronous `permit`. Its new
      // row serves that one check, since no async predicate could judge it in time.
      const asksAgain =
        keep === 'if-same-user' && !isPromise(last.answer) && !isCurrent(last, auth, request, given, keep)
      return after(asksAgain ? call() : last.result?.value, value => conclude(last, value))
    }
    const { newest } = loads
    const load =
      newest && isCurrent(newest, auth, request, given, keep) ? newest : noteCall(loads, call(), auth, request, given)
    return after(load.result ?? load.answer, () => conclude(load, load.result?.value))
  }
}
