import { GraphQLError, type GraphQLResolveInfo, versionInfo } from 'graphql'
import type { Guard, WatchOptions } from '../../types/guard.js'
import { limitResponse } from '../http/cache-policy.js'
import { isObject } from '../options/options.js'
import { errors, isRefusal } from '../reporting/errors.js'
import { type AnyScope, requestReader } from '../wiring/raw-auth.js'
import {
  type AuthContext,
  Caller,
  checkGuard,
  isFastifyReply,
  isFastifyRequest,
  isHandshake,
  isWebSocket,
  reportLostChange,
  watchOptionsOf,
} from './caller.js'
import { authorizationIn, authorizationInInit } from './client-token.js'
import { httpTransport, kindOfField, SharingSocketTransport, type Transport } from './transports.js'
import { isAsyncIterable } from './watched-iterator.js'

export type { AuthContext }

/** The functions that make a context. Both return promises, as Apollo's types ask. */
interface ContextMakers {
  /** For the option `context` of mercurius, and of Apollo. */
  readonly http: (request: object, reply: object) => Promise<AuthContext>
  /** For `subscription.context` of mercurius, and the option `context` of graphql-ws. */
  readonly socket: (first: object, second?: unknown) => Promise<AuthContext>
}

const translate = (error: unknown): Error =>
  isRefusal(error) ? new GraphQLError(error.message, { extensions: { code: error.code } }) : (error as Error)

function checkRelease(): void {
  // Earlier releases take an error's extensions in another form, and would drop our code.
  if (!(versionInfo?.major > 16 || (versionInfo?.major === 16 && versionInfo.minor >= 3)))
    throw new errors.InvalidUse('fastify-auth-suite/graphql needs graphql 16.3 or later')
}

/**
 * Makes the contexts that `guarded` needs.
 *
 * @example
 * const context = authContext(app)
 * await app.register(mercurius, { schema, resolvers, context: context.http, subscription: { context: context.socket } })
 */
export function authContext(app: AnyScope, options?: WatchOptions): ContextMakers {
  checkRelease()
  const [read, watchOptions] = [requestReader('authContext', app), watchOptionsOf('authContext', options)]
  // graphql-ws makes a context for each operation, and they all share what is known of their socket.
  const transports = new WeakMap<object, Transport>()

  function overHttp(request: object, reply: object): Caller | undefined {
    if (!isFastifyRequest(request) || !isFastifyReply(reply)) return undefined
    // The headers of a streamed result leave before its later fields are resolved.
    if (/multipart\/mixed|text\/event-stream/i.test(request.headers.accept ?? '')) limitResponse(reply, 'isGuarded')
    return new Caller({ transport: httpTransport(read, request, reply), options: watchOptions })
  }

  /** mercurius passes the socket and the request. graphql-ws passes one object that has both, and the client's fields. */
  function overSocket(first: unknown, second: unknown): Caller | undefined {
    const { extra, connectionParams }: Record<string, unknown> = isObject(first) ? first : {}
    const { socket, request } = isObject(extra) ? extra : { socket: first, request: second }
    const handshake = isFastifyRequest(request) ? request.raw : request
    if (!isHandshake(handshake) || !isWebSocket(socket)) return undefined
    const transport = transports.get(socket) ?? new SharingSocketTransport(read, handshake, socket)
    transports.set(socket, transport)
    return new Caller({ transport, options: watchOptions, authorization: authorizationIn(connectionParams) })
  }

  return {
    http: (request, reply) => Promise.resolve({ authCaller: overHttp(request, reply) }),
    socket: (first, second) => Promise.resolve({ authCaller: overSocket(first, second) }),
  }
}

const isEmptyRoot = (parent: unknown): boolean =>
  parent === undefined || (isObject(parent) && Object.keys(parent).length === 0)

/** mercurius logs whatever `subscribe` throws as a server error, but not what the first event throws. */
function failingAtFirstEvent(error: Error): AsyncIterable<never> {
  return { [Symbol.asyncIterator]: () => ({ next: () => Promise.reject(error) }) }
}

/**
 * Wraps a resolver or a `subscribe`, so that it runs only if the guard accepts its caller. It gets the narrowed object
 * ahead of its usual arguments. A subscription is watched for as long as it lasts.
 *
 * @example
 * const resolvers = { Query: { me: guarded(loggedIn, auth => auth.username) } }
 */
export function guarded<User, Parent, Args, Context, Result>(
  guard: Guard<User>,
  resolve: (auth: User, parent: Parent, args: Args, context: Context, info: GraphQLResolveInfo) => Result,
): (parent: Parent, args: Args, context: Context, info: GraphQLResolveInfo) => Promise<Awaited<Result>>
export function guarded(
  guard: Guard<unknown>,
  resolve: (...args: [unknown, unknown, unknown, unknown, GraphQLResolveInfo]) => unknown,
): unknown {
  checkRelease()
  checkGuard('guarded', guard)
  if (typeof resolve !== 'function') throw new errors.InvalidUse('guarded() takes a resolver: guarded(g, auth => …)')

  return async function resolver(
    this: unknown,
    parent: unknown,
    args: unknown,
    context: unknown,
    info: GraphQLResolveInfo,
  ) {
    // mercurius adds the client's `connection_init` only after it has made the context, and only on a socket.
    const isOnMercurius = isObject(context) && '_connectionInit' in context
    const caller = isOnMercurius
      ? Caller.of(context).withAuthorization(authorizationInInit(context._connectionInit))
      : Caller.of(context)
    // A subscription's `subscribe` and `resolve` get the same `info`, and other code may have wrapped either.
    const field =
      info.parentType === info.schema.getSubscriptionType() ? info.parentType.getFields()[info.fieldName] : undefined
    const staysOpen: boolean = field !== undefined && field.resolve !== resolver
    // Apollo wraps each `resolve` once it has served a query. Such a `resolve` still differs in that it gets an event.
    const subscribes: boolean = staysOpen && (field?.subscribe === resolver || isEmptyRoot(parent))
    try {
      const admission = await caller.admit(guard, subscribes ? 'subscription' : kindOfField(info.operation.operation))
      const result: unknown = await resolve.call(this, admission.auth, parent, args, context, info)
      reportLostChange(admission)
      return staysOpen && isAsyncIterable(result) ? caller.watch(result, guard, admission, translate) : result
    } catch (error) {
      if (isOnMercurius && field?.subscribe === resolver && isRefusal(error))
        return failingAtFirstEvent(translate(error))
      throw translate(error)
    }
  }
}
