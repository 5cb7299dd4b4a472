import type { IncomingMessage } from 'node:http'
import { parse } from 'node:querystring'
import type { FastifyBaseLogger, FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { WatchedPromise } from '../async/watched-promise.js'
import { placementsIn } from '../auth/placement.js'
import { authenticateReadOnly } from '../auth/read-only.js'
import { freshCopyOf } from '../guards/rules/progress.js'
import { announceRefusal } from '../reporting/audit.js'
import { errors } from '../reporting/errors.js'
import { logFailure } from '../reporting/warn-once.js'
import { crossSiteError } from '../http/cross-site.js'
import { privateValue } from '../http/fastify-internals.js'
import { hasSuppliedToken, settledView, withoutLateHeaders } from '../http/handshake.js'

/** Fastify's class of requests for one scope, which has that scope's decorators and `trustProxy`. */
type RequestClass = new (
  ...parts: [id: string, params: object, raw: object, query: object, log: FastifyBaseLogger, context: object]
) => FastifyRequest

/** The responses of the upgrades that Fastify has routed. tRPC passes on only the raw request of such an upgrade. */
export const routedUpgrades = new WeakMap<object, FastifyReply>()

let count = 0

function requestFor(scope: FastifyInstance, raw: IncomingMessage): FastifyRequest {
  const Request = privateValue(scope, 'fastify.Request') as RequestClass
  const id = `raw-${(++count).toString(36)}`
  const query = parse(/\?(.*)/s.exec(raw.url ?? '')?.[1] ?? '')
  const context = { server: scope, config: {}, _parserOptions: {} }
  return new Request(id, {}, raw, query, scope.log.child({ reqId: id }), context)
}

/** Makes the request that the mechanisms run on. `routed` is Fastify's own request of the same connection, if there is one. */
type MakeRequest = (scope: FastifyInstance, raw: IncomingMessage, routed: FastifyRequest | undefined) => FastifyRequest

/** For `rawAuth`, whose mechanisms are those of its own scope. A callback may need what hooks added, such as a tenant. */
const inOwnScope: MakeRequest = (scope, raw, routed) => {
  const request = requestFor(scope, raw)
  for (const [name, value] of Object.entries(routed ?? {}))
    if (name !== 'id' && name !== 'log' && name !== 'raw') Reflect.set(request, name, value)
  return request
}

/** For the adapters. A call on a socket must meet the same mechanisms and `config` as a call to its route over HTTP. */
const asRouted: MakeRequest = (scope, raw, routed) =>
  routed === undefined ? requestFor(scope, raw) : Object.assign(freshCopyOf(routed), { raw })

/** Any Fastify instance, whatever its server, logger or type provider. */
export type AnyScope = Pick<FastifyInstance, 'after'> & { server: object }

/** `routed` is the reply of the request that Fastify made of the same connection, if it made one. */
export type ReadRequest = (raw: IncomingMessage, routed: FastifyReply | undefined) => Promise<FastifyRequest>

/** Returns the `Authorization` header for a client's token. A page with no token sends `null`, `''` or `'Bearer '`. */
export function bearerHeader(token: unknown): string | undefined {
  const bare = typeof token === 'string' ? token.trim().replace(/^bearer(\s+|$)/i, '') : ''
  return bare === '' ? undefined : `Bearer ${bare}`
}

/** Makes a function that runs a scope's mechanisms on Node's request. `owner` names the caller in errors. */
export function requestReader(owner: string, scope: AnyScope, makeRequest = asRouted): ReadRequest {
  const app = scope as FastifyInstance
  if (typeof app?.addHook !== 'function' || typeof privateValue(app, 'fastify.Request') !== 'function')
    throw new errors.InvalidUse(`${owner}() takes a Fastify instance. In Nest, pass the adapter's getInstance()`)
  const missing = () =>
    placementsIn(app).length > 0
      ? undefined
      : new errors.InvalidUse(`${owner}() found no mechanism. Pass the scope that registers one, or a child of it`)
  // The mechanisms may not have loaded yet. Once the app has started, it takes no more hooks.
  if (missing()) app.addHook('onReady', done => done(missing()))

  return async (raw, routed) => {
    const request = makeRequest(app, raw, routed?.request)
    const state = await authenticateReadOnly(request, { isUnrouted: true, connection: routed })
    // Any page can supply a token, though none can set the header. So a supplied one excuses only the user that it proves,
    // and not one whom the browser's own credentials name, as through a proxy's single sign-on.
    if (state.isSparedByBearer && hasSuppliedToken(raw) && !state.isStranger && state.proof?.isToken !== true) {
      const error = crossSiteError(request)
      announceRefusal(error, state)
      throw error
    }
    return request
  }
}

/**
 * Makes a function that authenticates a request that Fastify never routed, such as the handshake of your own socket. It
 * runs the scope's mechanisms, and resolves to a request for a guard's `require`, `run`, `allows` and `watch`. It only
 * reads: no cookie is set and no session is extended. It rejects with a 403 if another site made a browser send the request.
 * A `token` that the client sent by other means counts as `Authorization: Bearer`.
 *
 * @example
 * const authenticate = rawAuth(app)
 * const user = loggedIn.require(await authenticate(handshake, { token: firstMessage.token }))
 */
export function rawAuth(scope: AnyScope): {
  // eslint-disable-next-line @typescript-eslint/unified-signatures -- apart, the second one fits `list.map(authenticate)`
  (raw: IncomingMessage, options: { token?: unknown } | undefined): Promise<FastifyRequest>
  (raw: IncomingMessage): Promise<FastifyRequest>
} {
  const read = requestReader('rawAuth', scope, inOwnScope)
  const authenticate = async (raw: IncomingMessage, options?: { token?: unknown }) => {
    if (typeof raw?.headers !== 'object' || 'routeOptions' in raw)
      throw new errors.InvalidUse("The function from rawAuth() takes Node's request, such as socket.request")
    const authorization = bearerHeader(options?.token)
    return read(authorization ? settledView(raw, authorization) : withoutLateHeaders(raw), routedUpgrades.get(raw))
  }
  // Any page can cause the cross-site 403, so a chain with no `catch` must not end the process.
  const report = (error: unknown) =>
    logFailure((scope as FastifyInstance).log, error, 'rawAuth() failed, and nobody awaited it')
  return (...args: Parameters<typeof authenticate>) => WatchedPromise.of(authenticate(...args), report)
}
