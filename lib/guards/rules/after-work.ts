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

/** Returns a function that says whether all that the rule could have read is still as it is now. */
function noticeChanges(rule: Rule, auth: object, request: FastifyRequest): (now: object) => boolean {
  const describe = (now: object) => [now, rule.hasLoader && progressOf(request).loadRound, ...contentsOf(now, request)]
  const [described, inputs] = [describe(auth), rule.hasLoader ? inputsOf(request) : undefined]
  return now => areSame(described, describe(now)) && (!rule.hasLoader || hasSameInputs(inputs, request))
}

/** Returns values that differ once someone else is asking. A session counts only while it is what fills `request.auth`. */
function whoIsAsking({ auth, session, proof, source }: AuthState): unknown[] {
  if (session === undefined || session.auth !== auth) return [proof, source, auth]
  // A guest has no name, so only the data's object tells one from the next.
  const isGuest = proof === session && session.namedUser === null
  return [proof, source, session.namedUser, isGuest && session.data]
}

/** Call it between a `run`'s check and its work. Returns the function to call once that work is over. */
export function beforeWork(rule: Rule, state: AuthState, judged: object | null): () => void {
  const [{ request }, user] = [state.reply, state.session?.user]
  const { answers, loads } = progressOf(request)
  const before = judged !== null && (answers ?? loads) ? contentsOf(judged, request) : undefined
  return () => {
    const { auth } = state
    if (state.readOnly !== undefined || state.reply.sent || auth === null) return
    // Work that logs out has made its handler one for visitors, so nothing is left to check.
    if (state.session?.user !== user && state.isStranger && state.session?.namedUser === null) return
    // What is noted after a change is a rule of its own, since the same guard on the route must still be asked about it.
    if (auth !== judged || state.session?.user !== user || !stillAccepts(rule, auth, request)) {
      // The work has spent the right, changed the user, or made a new object by `reload()`. Only who is asking still counts.
      const asker = whoIsAsking(state)
      const check: Check = (...args) => (areSame(asker, whoIsAsking(state)) ? undefined : rule.check(...args))
      return notePass(state, { ...rule, check })
    }
    if (before === undefined || areSame(before, contentsOf(auth, request))) return notePass(state, rule)
    const isUnchanged = noticeChanges(rule, auth, request)
    notePass(state, {
      ...rule,
      check: (now, _request, keep) => rule.check(now, request, isUnchanged(now) ? 'as-loaded' : keep),
    })
  }
}
