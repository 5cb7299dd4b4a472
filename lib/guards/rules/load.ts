import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../../types/time.js'
import { after, isPromise } from '../../async/awaitable.js'
import { AuthState, isNobody } from '../../auth/state.js'
import { headersHaveLeft } from '../../http/headers.js'
import { isObject } from '../../options/options.js'
import { errors } from '../../reporting/errors.js'
import { areSame, cannotWait, contentsOf, hasLeft, sessionUser, stillHolds } from './answers.js'
import { type Predicate, UNAUTHORIZED } from './check.js'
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

/** Returns values that differ once the body has been read, or a schema or a hook has changed what the client sent. */
function inputsOf({ params, query, body }: FastifyRequest): unknown[] {
  const inputs = [body]
  for (const part of [params, query, body]) {
    const fields = isObject(part) && !ArrayBuffer.isView(part) ? Object.entries(part) : []
    inputs.push(fields.length)
    // A schema that turns '7' into 7 has changed nothing that is worth a second query.
    for (const [name, value] of fields)
      inputs.push(name, typeof value === 'number' || typeof value === 'boolean' ? String(value) : value)
  }
  return inputs
}

/** Such a request lasts as long as its connection, so an answer may be hours old. One from `rawAuth` has no response. */
function isLasting(request: FastifyRequest): boolean {
  const state = AuthState.of(request)
  return state === undefined || state.readOnly !== undefined || state.reply.sent || headersHaveLeft(state.reply)
}

/** Returns the earlier call that this check may use, if there is one. */
function reusable(
  { newest, answered }: Loads,
  auth: object,
  request: FastifyRequest,
  given: unknown,
  keep: KeepAnswer,
): Load | undefined {
  const last = answered?.load
  // `require` and `allows` ask a synchronous loader again after a change, as they do a synchronous `permit`.
  if (last !== undefined && cannotWait(keep) && (isPromise(last.answer) || keep !== 'if-same-user'))
    return stillHolds(last, auth, request, given, 'if-same-user') ? last : undefined
  if (newest === undefined || (keep !== 'if-unchanged' && isLasting(request))) return undefined
  // `protect` asks ahead of middleware, and so ahead of hooks that the app had every reason to think had run.
  if (keep === 'if-unchanged-except-permits' && !areSame(newest.decorations, Object.values(request))) return undefined
  const isSame = stillHolds(newest, auth, request, given, 'if-unchanged') && areSame(newest.inputs, inputsOf(request))
  return isSame ? newest : undefined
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
    decorations: Object.values(request),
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
    const load =
      reusable(loads, auth, request, given, keep) ??
      noteCall(loads, takesValue ? loader(auth, request, given) : loader(auth, request), auth, request, given)
    return after(load.result ?? load.answer, () => {
      if (hasLeft(load.user, request)) return UNAUTHORIZED
      if (isNothing(load.result?.value)) return refusal
      if (carrier !== undefined) carrier.value = load.result?.value
      return undefined
    })
  }
}
