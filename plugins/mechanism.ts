import type { FastifyInstance, FastifyPluginAsync, FastifyReply, FastifyRequest } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { AuthState, kState, type Mechanism } from '../lib/auth-state.js'
import { isPromise } from '../lib/awaitable.js'
import { errors } from '../lib/errors.js'
import { checkGuardPlacement } from '../lib/guards/guard.js'
import { preflightGate } from '../lib/guards/preflight.js'
import { addChallenge, bearerCredentials } from '../lib/http/auth-headers.js'
import type { CrossSiteCheck } from '../lib/http/cross-site.js'
import { isResponse, takeHeader } from '../lib/http/headers.js'
import { place } from '../lib/precedence.js'
import type { Awaitable } from '../types/time.js'

/** Makes a plugin that acts on the scope that registers it. */
export function definePlugin<Options extends object>(
  name: string,
  setUp: (app: FastifyInstance, options: Options) => Awaitable<void>,
): FastifyPluginAsync<Options> {
  const plugin: FastifyPluginAsync<Options> = async (app, options) => {
    if (typeof app?.addHook !== 'function') throw new errors.InvalidUse(`Write app.register(${name}, options)`)
    await setUp(app, options)
  }
  return fastifyPlugin(plugin, { name: `fastify-auth-suite/${name}`, fastify: '^5.12.10' })
}

/** Closes the socket of a refused upgrade. Node leaves it open, and so does @fastify/websocket if its hook has not run. */
function closeIfRefused({ raw }: FastifyRequest, reply: FastifyReply): void {
  if ((raw as { upgrade?: boolean }).upgrade === true) reply.raw.once('finish', () => raw.socket.destroy())
}

/** Adds the hooks that every mechanism shares. Those whose credentials a browser attaches pass a cross-site check. */
export function addMechanism(app: FastifyInstance, mechanism: Mechanism, isCrossSite?: CrossSiteCheck): void {
  if (!app.hasRequestDecorator(kState)) {
    app.decorateRequest(kState, null)
    app.decorateRequest('auth', null)
    app.addHook('preHandler', preflightGate)
    app.addHook('onRoute', route => checkGuardPlacement({ ...route }))
  }

  const placement = place(app, mechanism.kind)
  app.addHook('onRequest', (request, reply, done) => {
    const state = AuthState.start(request)
    state.begin(placement)
    closeIfRefused(request, reply)
    const crossSite = isCrossSite?.(request) === true
    // No browser adds a Bearer header by itself, so a request that has one goes on. Its cookies are then ignored.
    if (crossSite && bearerCredentials(request.headers.authorization) === undefined) {
      state.refusedAsCrossSite = true
      reply.code(403)
      return done(new errors.CrossSite())
    }
    let pending: Awaitable<void> = undefined
    try {
      pending = mechanism.authenticate(request, reply, state, crossSite)
    } catch (cause) {
      state.fail(cause)
    }
    if (!isPromise(pending)) return done()
    pending.then(
      () => done(),
      (cause: unknown) => {
        state.fail(cause)
        done()
      },
    )
  })

  const { challenge } = mechanism
  if (challenge === undefined) return
  app.addHook('onSend', (request, reply, payload, done) => {
    if ((isResponse(payload) ? payload.status : reply.statusCode) !== 401) return done()
    const amended = takeHeader(reply, payload, 'www-authenticate')
    addChallenge(reply, AuthState.of(request)?.reasons?.get(mechanism) ?? challenge)
    done(null, amended)
  })
}
