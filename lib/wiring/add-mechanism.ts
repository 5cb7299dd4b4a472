import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import { announceRefusal } from '../reporting/audit.js'
import { type OnSendHook, place } from '../auth/placement.js'
import { AuthState, kState, type Mechanism } from '../auth/state.js'
import type { Verdict } from '../auth/verdicts.js'
import { isPromise } from '../async/awaitable.js'
import { unavailable } from '../reporting/errors.js'
import type { HookDone } from '../guards/rules/enforce.js'
import { recheckEarlyGuards } from '../guards/rules/last-check.js'
import { prepareForMiddleware } from '../guards/hooks/middleware.js'
import { answerThrownRefusal } from '../guards/rules/refusal.js'
import { listRoutes } from '../guards/hooks/attach.js'
import { addChallenge, bearerCredentials } from '../http/auth-headers.js'
import { type CrossSiteCheck, crossSiteError, proxyWarning } from '../http/cross-site.js'
import { isUpgrade } from '../http/handshake.js'
import { isResponse, takeHeader } from '../http/headers.js'
import { noticeSend } from '../http/reply-patches.js'
import { surviving } from '../reporting/survive.js'
import { onceLogger } from '../reporting/warn-once.js'
import { routedUpgrades } from './raw-auth.js'

/** Closes the socket of a refused upgrade. Node leaves it open, and so does @fastify/websocket if its hook has not run. */
function noteUpgrade({ raw }: FastifyRequest, reply: FastifyReply): void {
  if (!isUpgrade(raw)) return
  routedUpgrades.set(raw, reply)
  reply.raw.once(
    'finish',
    surviving(reply.log, () => raw.socket?.destroy()),
  )
}

/** Adds what all the mechanisms of a scope share. */
function prepareScope(app: FastifyInstance): void {
  listRoutes(app)
  app.decorateRequest(kState, null)
  app.decorateRequest('auth', null)
  app.addHook('preHandler', recheckEarlyGuards)
  app.addHook('onError', answerThrownRefusal)
}

/** Stops a request that the cross-site check has refused, or could not judge. */
function stopAsCrossSite(state: AuthState, error: Error, status: 403 | 503, done: HookDone): void {
  state.refuseAsCrossSite()
  if (state.readOnly?.isAfterResponse !== true) announceRefusal(error, state)
  if (state.readOnly === undefined) state.reply.code(status)
  done(error)
}

/** Records a mechanism's verdict, if it gave one, and goes on to the next hook. */
function goOnWith(verdict: Verdict | undefined, state: AuthState, done: HookDone): void {
  try {
    if (verdict !== undefined) state.decide(verdict)
  } catch (cause) {
    state.fail(cause)
  }
  done()
}

/** Adds a mechanism's hooks to a scope. One whose credentials a browser attaches passes a cross-site check. */
export function addMechanism(app: FastifyInstance, mechanism: Mechanism, isCrossSite?: CrossSiteCheck): void {
  if (!app.hasRequestDecorator(kState)) prepareScope(app)
  const explainRefusal = proxyWarning(onceLogger(app.log))

  function authenticate(request: FastifyRequest, state: AuthState, crossSite: boolean, done: HookDone): void {
    const { reply } = state
    // No browser adds a Bearer header by itself, so a request that has one goes on. Its cookies are then ignored.
    if (crossSite && bearerCredentials(request.headers.authorization) === undefined) {
      if (state.readOnly?.isAfterResponse !== true) explainRefusal(request)
      return stopAsCrossSite(state, crossSiteError(request), 403, done)
    }
    if (crossSite) state.spareForBearer()
    let verdict: Awaitable<Verdict | undefined>
    try {
      state.begin(placement)
      verdict = mechanism.authenticate(request, reply, state, crossSite)
    } catch (cause) {
      state.fail(cause)
    }
    if (!isPromise(verdict)) return goOnWith(verdict, state, done)
    Promise.resolve(verdict).then(
      surviving(reply.log, late => goOnWith(late, state, done)),
      surviving(reply.log, (cause: unknown) => {
        state.fail(cause)
        done()
      }),
    )
  }

  function onRequest(request: FastifyRequest, reply: FastifyReply, done: HookDone): void {
    const state = AuthState.start(request, reply)
    if (state.readOnly === undefined) {
      noticeSend(reply)
      noteUpgrade(request, reply)
      prepareForMiddleware(state)
    }
    const crossSite = isCrossSite?.(request, state.readOnly?.isUnrouted === true) ?? false
    if (!isPromise(crossSite)) return authenticate(request, state, crossSite, done)
    crossSite.then(
      surviving(reply.log, answer => authenticate(request, state, answer, done)),
      // The app's `trustedOrigins` failed. The request may be forged, so it stops here, even on an open route.
      surviving(reply.log, (cause: unknown) => {
        request.log.error({ err: cause }, 'csrf.trustedOrigins failed')
        stopAsCrossSite(state, unavailable(cause), 503, done)
      }),
    )
  }

  const { kind, schemes, challenge, decorateLate } = mechanism
  const sendChallenge: OnSendHook = (request, reply, payload, done) => {
    if (challenge === undefined || (isResponse(payload) ? payload.status : reply.statusCode) !== 401) return done(null)
    const amended = takeHeader(reply, payload, 'www-authenticate')
    addChallenge(reply, AuthState.of(request)?.challengeOf(placement) ?? challenge)
    done(null, amended)
  }
  const onSend = [...(challenge === undefined ? [] : [sendChallenge]), ...(mechanism.onSend ? [mechanism.onSend] : [])]
  const placement = place(app, { kind, schemes, hook: onRequest, onSend, decorateLate })
  app.addHook('onRequest', onRequest)
  for (const hook of onSend) app.addHook('onSend', hook)
}
