import type { FastifyRequest } from 'fastify'
import { isPromise } from '../../async/awaitable.js'
import type { AuthState } from '../../auth/state.js'
import { areSame, contentsOf } from './answers.js'
import { abandon } from './enforce.js'
import { hasSameInputs, inputsOf } from './inputs.js'
import { notePass } from './last-check.js'
import { progressOf } from './progress.js'
import type { Check, Rule } from './rule.js'

// A rule that a `run` has passed in a hook must still pass before the handler, except for what its own work has changed. That
// work may log the user out, or spend the very right that was checked.

/** Says whether the rule accepts the request. An async predicate's earlier answer stands. */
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
 * Returns a rule that checks by `meanwhile` for as long as the request stays as it is now. It is a rule of its own, since the
 * same guard on the route or its scope must still be asked about what the work has changed.
 */
function fromNowOn(rule: Rule, auth: object, request: FastifyRequest, meanwhile: Check): Rule {
  const progress = progressOf(request)
  const describe = (now: object) => [now, progress.loadRound, ...contentsOf(now, request)]
  const [described, hasLoads] = [describe(auth), progress.loads !== undefined]
  const inputs = hasLoads ? inputsOf(request) : undefined
  const check: Check = (now, ...rest) => {
    const isSame = areSame(described, describe(now)) && (!hasLoads || hasSameInputs(inputs, request))
    return (isSame ? meanwhile : rule.check)(now, ...rest)
  }
  return { ...rule, check }
}

/** Call it between a `run`'s check and its work. Returns the function to call once that work is over. */
export function beforeWork(rule: Rule, state: AuthState, judged: object | null): () => void {
  const [{ request }, user] = [state.reply, state.session?.user]
  const { answers, loads } = progressOf(request)
  const before = judged !== null && (answers ?? loads) ? contentsOf(judged, request) : undefined
  return () => {
    const { auth } = state
    if (state.readOnly !== undefined || state.reply.sent || auth === null || state.session?.user !== user) return
    // `reload()` makes a new object for the same user, which no predicate has seen.
    if (auth !== judged)
      return notePass(
        state,
        fromNowOn(rule, auth, request, () => undefined),
      )
    if (!stillAccepts(rule, auth, request)) return
    const isUnchanged = before === undefined || areSame(before, contentsOf(auth, request))
    notePass(state, isUnchanged ? rule : fromNowOn(rule, auth, request, now => rule.check(now, request, 'as-loaded')))
  }
}
