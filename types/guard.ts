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
import type { Proved, RequestOn } from './auth.js'
import type { ProtectedScope } from './scope.js'
import type { Awaitable, Duration } from './time.js'

interface Guarded<Narrowed> extends RouteGenericInterface {
  Auth?: Narrowed
}

/** Fastify's request, whatever its route's types, or one from `rawAuth`. */
interface AnyRequest {
  readonly auth: unknown
  url: string
}

export interface WatchOptions {
  /** How often the credentials and the guard are checked again. Default `'10s'`. */
  every?: Duration | undefined
}

/**
 * A route handler whose types can also be inferred from route options. With @fastify/websocket installed, TypeScript
 * first tries the argument after the path as options, and keeps what it inferred there.
 */
export interface Inferring<Handler extends (...args: never[]) => unknown> {
  // With `Handler & { … }` in place of this signature, a route's schema and type provider would not be inferred.
  (this: ThisParameterType<Handler>, ...args: Parameters<Handler>): ReturnType<Handler>
  readonly errorHandler?: (error: never, ...args: Parameters<Handler>) => void
}

export interface LoadOptions {
  /** The status if the loader finds nothing. `404` hides whether it exists. Default `403`. */
  otherwise?: 403 | 404 | undefined
}

/** A loader's result without the answers that refuse. A row with a `name` and a `message` fits `Error`, and must stay. */
type Found<Result> = 0 extends 1 & Result
  ? Result
  : Result extends false | 0 | 0n | '' | null | undefined
    ? never
    : Result extends Error
      ? keyof Error extends keyof Result
        ? never
        : Result
      : NonNullable<Result>

/** What all guards have. `Loaded` lists the further argument that their callbacks get, if there is one. */
interface GuardMethods<Narrowed, Loaded extends unknown[]> {
  /** A guard cannot be awaited. This signature never fits, and is here so that the compiler's error names the fix. */
  (request: 'In a hook of your own, call guard.require(request)', reply: unknown): void
  (request: RequestOn<Guarded<Narrowed>>, reply: unknown, done: (error?: Error) => void): void

  /**
   * A `permit` that keeps its answer, for later checks and the handler. It runs once for a request. Return the row itself:
   * a falsy answer, an Error or an empty list is a 403, or a 404 with `otherwise: 404`.
   *
   * @example
   * const member = loggedIn.load((auth, request: OrgRequest) => db.membership(auth.username, request.params.org))
   * app.get('/orgs/:org', member.handle((request, reply, membership) => membership.role))
   */
  load<Route extends RouteGenericInterface, Result>(
    loader: (auth: Narrowed, request: FastifyRequest<Route>, ...loaded: Loaded) => Result,
    options?: LoadOptions,
  ): LoadingGuard<Narrowed, Found<Awaited<Result>>>

  /**
   * Returns the narrowed `request.auth`, or throws the guard's refusal. It is synchronous, so an async predicate must
   * already have run for this request.
   *
   * @example
   * const { username } = loggedIn.require(request)
   */
  require(request: AnyRequest): Narrowed

  /**
   * Waits for the guard, async predicates included. If it passes, this calls `work` with the narrowed `request.auth` and
   * resolves to the result. Otherwise it rejects with the refusal that `require` would throw.
   *
   * @example
   * const note = await owner.run(request, auth => db.note(auth.username))
   */
  run<Result>(request: AnyRequest, work: (auth: Narrowed, ...loaded: Loaded) => Result): Promise<Awaited<Result>>

  /**
   * Says whether the guard accepts the request, and refuses nobody. It makes the response private. It is synchronous, so
   * an async predicate must already have run for this request.
   *
   * @example
   * const showAdminLink = admin.allows(request)
   */
  allows(request: AnyRequest): boolean

  /**
   * Calls `onEnd` once, when the guard would no longer let this request in. Returns a function that stops the checks. They
   * also stop when a routed request's connection closes. If the app closes first, `onEnd` gets a 503.
   *
   * @example
   * loggedIn.watch(request, () => socket.close(1008))
   */
  watch(request: AnyRequest, onEnd: (error: Error) => unknown, options?: WatchOptions): () => void

  /**
   * Guards every route of the scope and its children, whenever they are declared. Returns the same scope, typed so that
   * its handlers see the narrowed `request.auth`.
   *
   * @example
   * const members = loggedIn.protect(scope)
   * members.get<{ Params: { id: string } }>('/notes/:id', request => request.auth.username)
   */
  protect<
    Server extends RawServerBase,
    Request extends RawRequestDefaultExpression<Server>,
    Reply extends RawReplyDefaultExpression<Server>,
    Logger extends FastifyBaseLogger,
    Provider extends FastifyTypeProvider,
    Earlier = unknown,
  >(
    scope: FastifyInstance<Server, Request, Reply, Logger, Provider> & Proved<Earlier>,
  ): NoInfer<ProtectedScope<Earlier & Narrowed, Server, Request, Reply, Logger, Provider>>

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
        ...loaded: Loaded
      ) => ReturnType<RouteHandlerMethod<Server, Request, Reply, Route, Config, Schema, Provider, Logger>>
    >,
  ): Inferring<RouteHandlerMethod<Server, Request, Reply, Route, Config, Schema, Provider, Logger>>
  /** For a controller that names its route's types in an `AuthRequest`. */
  handle<Route extends RouteGenericInterface, Result>(
    controller: (
      this: FastifyInstance,
      request: FastifyRequest<Route> & { readonly auth: Narrowed },
      reply: FastifyReply<NoInfer<Route>>,
      ...loaded: Loaded
    ) => Result,
  ): Inferring<(request: FastifyRequest<Route>, reply: FastifyReply<Route>) => Result>
}

/**
 * A hook that lets a request in only if `request.auth` is a `Narrowed`, and tells the handler's types so.
 * Use it as `preHandler` or `onRequest`, on a route or through `addHook`.
 */
export interface Guard<Narrowed> extends GuardMethods<Narrowed, []> {
  /** Narrows further. A request that fails it gets 401, since other credentials might pass. */
  and<Narrower extends Narrowed>(
    predicate: (auth: Narrowed, request: FastifyRequest) => auth is Narrower,
  ): Guard<Narrower>
  and(predicate: (auth: Narrowed, request: FastifyRequest) => Awaitable<boolean>): Guard<Narrowed>

  /**
   * Asks for a right. A request that fails it gets 403. The predicate may be async.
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
   * Also asks that the user proved who they are this recently: by a session's `login()` or `confirm()`, a token's
   * `auth_time`, or Basic credentials on this request. Otherwise it responds with 401 `AUTH_LOGIN_TOO_OLD`.
   */
  recent(within: Duration): Guard<Narrowed>

  /** The same guard, under a name for `routeAccess()` and the log. */
  named(name: string): Guard<Narrowed>
}

/**
 * A guard whose last `load` finds a `Value`, which its predicates, handlers and work get as their last argument. It goes
 * wherever a `Guard<Narrowed>` does.
 */
export interface LoadingGuard<Narrowed, Value> extends GuardMethods<Narrowed, [value: Value]> {
  /** Returns what the guard's last `load` found. It throws unless this very guard accepts the request. */
  loaded(request: AnyRequest): Value

  /** Narrows the auth object or the value further. A request that fails it gets 401. */
  and<Narrower extends Narrowed>(
    predicate: (auth: Narrowed, request: FastifyRequest, value: Value) => auth is Narrower,
  ): LoadingGuard<Narrower, Value>
  and<Route extends RouteGenericInterface, Narrower extends Value>(
    predicate: (auth: Narrowed, request: FastifyRequest<Route>, value: Value) => value is Narrower,
  ): LoadingGuard<Narrowed, Narrower>
  and(
    predicate: (auth: Narrowed, request: FastifyRequest, value: Value) => Awaitable<boolean>,
  ): LoadingGuard<Narrowed, Value>

  /**
   * Asks for a right, and may narrow the auth object or the value. A request that fails it gets 403.
   *
   * @example
   * const owner = member.permit((auth, request, row): row is Owner => row.role === 'owner')
   */
  permit<Narrower extends Narrowed>(
    predicate: (auth: Narrowed, request: FastifyRequest, value: Value) => auth is Narrower,
  ): LoadingGuard<Narrower, Value>
  // It has no defaults, so that `permit<Route>(…)` skips this signature.
  permit<Route extends RouteGenericInterface, Narrower extends Value>(
    predicate: (auth: Narrowed, request: FastifyRequest<Route>, value: Value) => value is Narrower,
  ): LoadingGuard<Narrowed, Narrower>
  permit<Route extends RouteGenericInterface = RouteGenericInterface>(
    predicate: (auth: Narrowed, request: FastifyRequest<Route>, value: Value) => Awaitable<boolean>,
  ): LoadingGuard<Narrowed, Value>

  /** Also asks that the user proved who they are this recently. Otherwise it responds with 401 `AUTH_LOGIN_TOO_OLD`. */
  recent(within: Duration): LoadingGuard<Narrowed, Value>

  /** The same guard, under a name for `routeAccess()` and the log. */
  named(name: string): LoadingGuard<Narrowed, Value>
}

/**
 * The request of a controller that needs a guard. Such a controller compiles only behind that guard, or a stronger one.
 *
 * @example
 * async function show(request: AuthRequest<typeof loggedIn, { Params: { id: string } }>, reply: FastifyReply) {}
 */
export type AuthRequest<
  Needed extends { require(request: never): unknown },
  Route extends RouteGenericInterface = RouteGenericInterface,
> = FastifyRequest<Route> & { readonly auth: ReturnType<Needed['require']> }

/** Options of `denyByDefault`. */
export interface DenyByDefaultOptions {
  /** The guard for each route that has none and is not marked public. Without it, such a route stops the boot. */
  fallback?: { require(request: never): unknown } | undefined
  /**
   * Other plugins' public routes, as they are declared. `'/docs/*'` stands for `/docs` and every route below it. An
   * entry may name a method, as in `'GET /*'`, which covers HEAD too.
   */
  public?: readonly string[] | undefined
}

/** Who may reach one route. */
export interface RouteAccess {
  method: string
  url: string
  /** The names of the guards that a request must pass. */
  guards: string[]
  /** It has no guard, and is marked public. */
  public: boolean
}

/** Options of `loginRedirect`. */
export interface LoginRedirectOptions {
  /** The login page: a path such as `'/login'`, or a full URL. */
  to: string
}

interface AuthRouteConfig {
  /** `true` tells `denyByDefault` that this route needs no guard. It never cancels one. */
  public?: boolean | undefined
  /** `true` lets a guarded route's own `Cache-Control` stand, so that a CDN may serve the response to anyone. */
  sharedCache?: boolean | undefined
  /** `false` skips the store on this route. `'passive'` does not extend the session, for polling. */
  session?: boolean | 'passive' | undefined
  /** `false` lets other sites send unsafe requests to this route. */
  csrf?: boolean | undefined
}

declare module 'fastify' {
  // Inherited, so that an app that already declares one of these there, required or not, still compiles.
  // eslint-disable-next-line @typescript-eslint/no-empty-object-type
  interface FastifyContextConfig extends AuthRouteConfig {}
  interface FastifyInstance<RawServer, RawRequest, RawReply, Logger, TypeProvider> {
    /** Tells `denyByDefault` that a not-found handler is for anyone. Fastify reads `config` there, but its types omit it. */
    setNotFoundHandler(
      options: { config: { public: true } },
      handler: RouteHandlerMethod<
        RawServer,
        RawRequest,
        RawReply,
        RouteGenericInterface,
        unknown,
        FastifySchema,
        TypeProvider,
        Logger
      >,
    ): this
    /** Lists who may reach each route, sorted by URL and method, in a scope that has `denyByDefault`. */
    routeAccess(): RouteAccess[]
  }
}
