import type {
  ContextConfigDefault,
  FastifyBaseLogger,
  FastifyInstance,
  FastifyReply,
  FastifyRequest,
  FastifySchema,
  FastifyTypeProvider,
  FastifyTypeProviderDefault,
  RawReplyDefaultExpression,
  RawRequestDefaultExpression,
  RawServerBase,
  RawServerDefault,
  RouteGenericInterface,
  RouteHandlerMethod,
} from 'fastify'
import type { RequestOn } from './auth.js'
import type { Awaitable } from './time.js'

interface Guarded<Narrowed> extends RouteGenericInterface {
  Auth?: Narrowed
}

/**
 * A route handler whose types can also be inferred from route options. With @fastify/websocket installed, TypeScript
 * first tries the argument after the path as options, and keeps what it inferred there.
 */
export type Inferring<Handler extends (...args: never[]) => unknown> = Handler & {
  readonly errorHandler?: (error: never, ...args: Parameters<Handler>) => void
}

/**
 * A hook that lets a request in only if `request.auth` is a `Narrowed`, and tells the handler's types so.
 * Use it as `preHandler` or `onRequest`, on a route or through `addHook`.
 */
export interface Guard<Narrowed> {
  (request: RequestOn<Guarded<Narrowed>>, reply: unknown, done: (error?: Error) => void): void

  /** Narrows further. Failing it gives 401: other credentials might do. */
  and<Narrower extends Narrowed>(predicate: (auth: Narrowed) => auth is Narrower): Guard<Narrower>
  and(predicate: (auth: Narrowed) => Awaitable<boolean>): Guard<Narrowed>

  /**
   * Asks for a right. Failing it gives 403. The predicate may be async.
   *
   * @example
   * const admin = loggedIn.permit((auth): auth is Admin => auth.admin === true)
   * const owner = loggedIn.permit<{ Params: { id: string } }>((auth, request) => owns(auth, request.params.id))
   */
  permit<Narrower extends Narrowed>(
    predicate: (auth: Narrowed, request: FastifyRequest) => auth is Narrower,
  ): Guard<Narrower>
  permit<Route extends RouteGenericInterface = RouteGenericInterface>(
    predicate: (auth: Narrowed, request: FastifyRequest<Route>) => Awaitable<boolean>,
  ): Guard<Narrowed>

  /**
   * Makes a route handler that checks first. It narrows where a hook cannot, such as under an explicit route generic.
   *
   * @example
   * app.get<{ Params: { id: string } }>('/notes/:id', loggedIn.handle(request => request.auth.username))
   */
  handle<
    Server extends RawServerBase = RawServerDefault,
    Request extends RawRequestDefaultExpression<Server> = RawRequestDefaultExpression<Server>,
    Reply extends RawReplyDefaultExpression<Server> = RawReplyDefaultExpression<Server>,
    Route extends RouteGenericInterface = RouteGenericInterface,
    Config = ContextConfigDefault,
    Schema extends FastifySchema = FastifySchema,
    Provider extends FastifyTypeProvider = FastifyTypeProviderDefault,
    Logger extends FastifyBaseLogger = FastifyBaseLogger,
  >(
    handler: NoInfer<
      (
        this: FastifyInstance<Server, Request, Reply, Logger, Provider>,
        request: FastifyRequest<Route & { Auth: Narrowed }, Server, Request, Schema, Provider, Config, Logger>,
        reply: FastifyReply<Route, Server, Request, Reply, Config, Schema, Provider>,
      ) => ReturnType<RouteHandlerMethod<Server, Request, Reply, Route, Config, Schema, Provider, Logger>>
    >,
  ): Inferring<RouteHandlerMethod<Server, Request, Reply, Route, Config, Schema, Provider, Logger>>
}

/** Options of `loginRedirect`. */
export interface LoginRedirectOptions {
  /** The login page: a path such as `'/login'`, or a full URL. */
  to: string
}

declare module 'fastify' {
  interface FastifyContextConfig {
    /** `true` lets a guarded route's own `Cache-Control` stand, so that a CDN may serve the response to anyone. */
    sharedCache?: boolean
  }
}
