import type { ArgumentsHost } from '@nestjs/common'
import type { GraphQLResolveInfo } from 'graphql'
import { Caller, isFastifyReply } from '../adapters/caller.js'
import { authorizationInInit } from '../adapters/client-token.js'
import type { authContext } from '../adapters/graphql.js'
import { type CallKind, kindOfField } from '../adapters/transports.js'
import { limitResponse } from '../http/cache-policy.js'
import { isObject } from '../options/options.js'

// How a resolver's call leads back to its client. `context.req` cannot be trusted: the app may put anything there, and
// Nest 11 leaves the first caller's in a context that is one shared object.

export type GraphqlContexts = ReturnType<typeof authContext>
/** What a driver passes to the option `context`: a request and its reply, or what it knows of a socket. */
type DriverArguments = [first: object, second?: unknown]

/** It holds a function, so that a logged context shows no token. */
const SOURCE = Symbol('fastify-auth-suite.source')
/** Tests build many apps from the same options. So a wrapper knows no app, and is added only once. */
const wrappers = new WeakSet<object>()

function keepingSource(given: unknown): unknown {
  if (wrappers.has(given as object)) return given
  async function context(...source: DriverArguments): Promise<object> {
    const [, reply] = source
    // The headers of a streamed result leave before its later fields are resolved.
    if (isFastifyReply(reply) && /multipart\/mixed|text\/event-stream/i.test(reply.request?.headers.accept ?? ''))
      limitResponse(reply, 'isGuarded')
    const own = ((typeof given === 'function' ? await Reflect.apply(given, undefined, source) : given) ?? {}) as object
    // The app's object may be shared between callers, so each gets a copy.
    return Object.assign(Object.create(Object.getPrototypeOf(own) as object) as object, own, { [SOURCE]: () => source })
  }
  wrappers.add(context)
  return context
}

/** Makes every context of one GraphQLModule remember what it was made from. */
export function keepSources(options: Record<string, unknown>): void {
  options.context = keepingSource(options.context)
  // mercurius makes a socket's context with another function. So does Apollo's graphql-ws, if it is given one.
  const { subscription, subscriptions } = options
  const forMercurius = isObject(subscription) ? subscription : {}
  if (subscription) options.subscription = { ...forMercurius, context: keepingSource(forMercurius.context) }
  const forApollo = isObject(subscriptions) ? subscriptions['graphql-ws'] : undefined
  if (isObject(forApollo) && 'context' in forApollo) forApollo.context = keepingSource(forApollo.context)
}

// Arguments are counted from the end, since a federation's reference resolver gets no `args`.
const contextOf = (call: ArgumentsHost): unknown => call.getArgs<unknown[]>().at(-2)
const infoOf = (call: ArgumentsHost): Partial<GraphQLResolveInfo> =>
  (call.getType<string>() === 'graphql' ? call.getArgs<object[]>().at(-1) : undefined) ?? {}

/** Any call outside GraphQL is a plain `call`. */
export function kindOf(call: ArgumentsHost): CallKind {
  const { parentType, schema, operation } = infoOf(call)
  if (parentType !== undefined && parentType === schema?.getSubscriptionType()) return 'subscription'
  return kindOfField(operation?.operation)
}

/** Says whether a call resolves a field of an object that another resolver has returned. */
export function isNestedField(call: ArgumentsHost): boolean {
  const { parentType, schema } = infoOf(call)
  if (parentType === undefined || schema === undefined) return false
  return ![schema.getQueryType(), schema.getMutationType(), schema.getSubscriptionType()].includes(parentType)
}

export async function graphqlCaller(call: ArgumentsHost, contexts: GraphqlContexts): Promise<Caller | undefined> {
  const context = contextOf(call)
  const source = isObject(context) ? (Reflect.get(context, SOURCE) as (() => DriverArguments) | undefined) : undefined
  if (!isObject(context) || source === undefined) return undefined
  const [first, second] = source()
  // mercurius passes a socket and a request, and a request has no `request`.
  const isHttp = isFastifyReply(second) && second.request === first
  const { authCaller } = await (isHttp ? contexts.http(first, second) : contexts.socket(first, second))
  if (!(authCaller instanceof Caller)) return undefined
  // mercurius adds the client's `connection_init` only after it has made the context.
  const hasInit = !isHttp && '_connectionInit' in context
  return hasInit ? authCaller.withAuthorization(authorizationInInit(context._connectionInit)) : authCaller
}
