import * as trpc from '@trpc/server'
import * as observables from '@trpc/server/observable'
import type { Guard, WatchOptions } from '../../types/guard.js'
import { isPromise } from '../async/awaitable.js'
import { answerThrownRefusal } from '../guards/rules/refusal.js'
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
import { authorizationIn } from './client-token.js'
import { httpTransport, SocketTransport } from './transports.js'
import { isAsyncIterable } from './watched-iterator.js'

// The build emits this file twice, since tRPC has one set of classes and types for ESM and another for CommonJS. So it
// must keep no state of its own.

export type { AuthContext }

/** What tRPC passes to `createContext`. Over a WebSocket, `req` is Node's request and `res` is the socket. */
interface ContextSource {
  req: unknown
  res: unknown
  info?: { accept?: string | null; type?: string; connectionParams?: unknown } | undefined
}

const CODES: Partial<Record<number, trpc.TRPC_ERROR_CODE_KEY>> = {
  401: 'UNAUTHORIZED',
  403: 'FORBIDDEN',
  404: 'NOT_FOUND',
  409: 'CONFLICT',
  503: 'SERVICE_UNAVAILABLE',
}

/** With no `errorFormatter`, the message is the only field of ours that reaches the client, so it starts with our code. */
function translate(error: unknown): Error {
  if (!isRefusal(error)) return error as Error
  const code = CODES[error.statusCode] ?? 'FORBIDDEN'
  return new trpc.TRPCError({ code, message: `${error.code}: ${error.message}`, cause: error })
}

const isLater = (value: unknown): boolean => isPromise(value) || isAsyncIterable(value)

/** In a streamed batch, tRPC goes on sending the promises and generators that are fields of a result, or of an event. */
const hasLaterParts = (data: unknown): boolean => isObject(data) && Object.values(data).some(isLater)

function checkRelease(): void {
  if (!('tracked' in trpc)) throw new errors.InvalidUse('fastify-auth-suite/trpc needs @trpc/server 11 or later')
}

/**
 * Makes tRPC's `createContext`, for HTTP, server-sent events and WebSockets alike.
 *
 * @example
 * await app.register(fastifyTRPCPlugin, { prefix: '/trpc', trpcOptions: { router, createContext: authContext(app) } })
 */
export function authContext(app: AnyScope, options?: WatchOptions): (source: ContextSource) => AuthContext {
  checkRelease()
  const [read, watchOptions] = [requestReader('authContext', app), watchOptionsOf('authContext', options)]

  function callerFor({ req, res, info }: ContextSource): Caller | undefined {
    const authorization = authorizationIn(info?.connectionParams)
    if (isHandshake(req) && isWebSocket(res))
      return new Caller({ transport: new SocketTransport(read, req, res), options: watchOptions, authorization })
    if (!isFastifyRequest(req) || !isFastifyReply(res)) return undefined
    const parts = { transport: httpTransport(read, req, res), options: watchOptions }
    const isSubscription = info?.type === 'subscription'
    // With no `info`, the app has made this context for a `createCaller` in a route, whose response is its own.
    if (!isSubscription && info?.accept !== 'application/jsonl') return new Caller({ ...parts, reply: info && res })
    // A stream's status and headers leave before any guard has run.
    limitResponse(res, 'isGuarded')
    // Over HTTP the token comes from the URL, where only an EventSource has a reason to put one.
    return new Caller(isSubscription ? { ...parts, authorization } : { ...parts, isStreamedBatch: true })
  }
  return source => ({ authCaller: callerFor(source) })
}

/**
 * Makes a middleware that runs a procedure only if the guard accepts its caller, and puts the narrowed object in
 * `ctx.auth`. A subscription is watched for as long as it lasts.
 *
 * @example
 * const me = t.procedure.use(guarded(loggedIn)).query(({ ctx }) => ctx.auth.username)
 */
export function guarded<User>(
  guard: Guard<User>,
): trpc.TRPCMiddlewareFunction<AuthContext, unknown, object, { auth: User }, unknown> {
  checkRelease()
  checkGuard('guarded', guard)
  return async ({ ctx, type, signal, next, getRawInput }) => {
    const caller = Caller.of(ctx)
    function fail(error: unknown): never {
      // tRPC answers by itself, so Fastify's `onError` would never add the challenge.
      const { reply } = caller
      if (reply && isRefusal(error)) answerThrownRefusal(reply.request, reply, error, () => undefined)
      throw translate(error)
    }

    // tRPC makes a `getRawInput` for each call, and passes it to all of that call's middleware.
    const admission = await caller.admit(guard, type === 'query' ? 'call' : type, getRawInput).catch(fail)
    const result = await caller.during(getRawInput, admission, () => next({ ctx: { auth: admission.auth } }))
    reportLostChange(admission)
    // tRPC has made a 500 of whatever the procedure threw, which may be a refusal of ours.
    if (!result.ok)
      return result.error.code === 'INTERNAL_SERVER_ERROR' && isRefusal(result.error.cause)
        ? fail(result.error.cause)
        : result
    const data =
      (type === 'subscription' || caller.isStreamedBatch) && observables.isObservable(result.data)
        ? observables.observableToAsyncIterable(result.data, signal ?? new AbortController().signal)
        : result.data
    // Parts that tRPC streams by itself can be ended only with their connection.
    let isWatched = false
    function watchLaterParts(value: unknown): void {
      if (isWatched || !caller.isStreamedBatch || !(isLater(value) || hasLaterParts(value))) return
      isWatched = true
      caller.watchConnection(guard, admission)
    }
    // A query that is a generator stays open too.
    if (isAsyncIterable(data))
      return { ...result, data: caller.watch(data, guard, admission, translate, watchLaterParts) }
    watchLaterParts(data)
    return result
  }
}
