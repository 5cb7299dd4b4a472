import type { FastifyReply } from 'fastify'
import { after } from '../../async/awaitable.js'
import { AuthState } from '../../auth/state.js'
import { laterHeaderRemover } from '../../http/header-reads.js'
import { discard } from '../../http/held-response.js'
import { interceptNextSend } from '../../http/reply-patches.js'
import { enforceHolding } from './enforce.js'
import { hasPassedInHandler, progressOf } from './progress.js'
import type { Check, Rule } from './rule.js'

// An `onRoute` hook may wrap a handler from `handle`, and the wrapper may answer from a cache. The guard cannot simply run
// first: a wrapper may set up a tenant for the predicates, log a guest in, or put the refusal in the app's own words.

/** Returns a function that says whether the app has set an error's status itself, after a guard had set its own. */
function noticeOwnError(reply: FastifyReply): () => boolean {
  const progress = progressOf(reply.request)
  const code = reply.code.bind(reply)
  let [seen, isOwnError] = [progress.refused, false]
  reply.code = reply.status = (status: number) => {
    // The first status after each refusal is the guard's.
    isOwnError = seen === progress.refused
    seen = progress.refused
    return code(status)
  }
  return () => isOwnError && reply.statusCode >= 400
}

/** While a refusal waits in `onSend`, the wrapper may still send from its cache. Only the error handler may follow a refusal. */
function dropLaterAnswers(reply: FastifyReply): void {
  interceptNextSend(reply, (payload, send) => {
    if (progressOf(reply.request).hasFailed) return send(payload)
    if (payload !== undefined) discard(reply, payload)
    dropLaterAnswers(reply)
  })
}

/** Replaces the wrapper's answer by the refusal, unless the guard accepts the request or that answer is its own refusal. */
export function checkWrapperAnswer(rule: Rule, reply: FastifyReply): void {
  const progress = progressOf(reply.request)
  const { refused } = progress
  const [removeHeaders, isOwnError] = [laterHeaderRemover(reply), noticeOwnError(reply)]
  interceptNextSend(reply, (payload, send) => {
    // A cache that serves its old answer after any failure keeps the guard's status, and has a body.
    const passesOnRefusal = progress.refused !== refused && (payload === undefined || isOwnError())
    if (hasPassedInHandler(progress, rule) || payload instanceof Error) return send(payload)
    if (passesOnRefusal) {
      dropLaterAnswers(reply)
      return send(payload)
    }
    let isTakenBack = false
    const takeBack = (): void => {
      if (isTakenBack) return
      isTakenBack = true
      discard(reply, payload)
      removeHeaders()
    }
    // The answer is taken back ahead of the refusal, which sets headers of its own and may be a redirect.
    const check: Check = (...args) => after(rule.check(...args), refusal => (refusal && takeBack(), refusal))
    if (!AuthState.of(reply.request)?.auth) takeBack()
    enforceHolding({ ...rule, check }, reply, error => {
      if (error !== undefined) takeBack()
      send(error ?? payload)
    })
  })
}
