import type { FastifyContextConfig, FastifyRequest } from 'fastify'
import { errors } from '../reporting/errors.js'

// Every read of what Fastify and its plugins keep under private symbols. Each caller says what it does without the value.

function symbolOf(owner: object | null, description: string): symbol | undefined {
  if (owner === null) return undefined
  const own = Object.getOwnPropertySymbols(owner).find(symbol => symbol.description === description)
  return own ?? symbolOf(Object.getPrototypeOf(owner) as object | null, description)
}

/** Returns what an object has or inherits under the symbol with this description. */
export function privateValue(owner: object, description: string): unknown {
  const key = symbolOf(owner, description)
  return key && Reflect.get(owner, key)
}

/** Returns Fastify's own lists of a scope's hooks by name, inherited ones included, or nothing if they are hidden. */
export function hooksOf(scope: object): Partial<Record<string, unknown[]>> | undefined {
  const hooks = privateValue(scope, 'fastify.hooks') as Partial<Record<string, unknown[]>> | undefined
  return Array.isArray(hooks?.onRoute) ? hooks : undefined
}

/** The error for a private name that has gone, where going on without it could let a request through. */
export function unsupportedRelease(name: string, hidden: string): Error {
  return new errors.InvalidUse(
    `This release of ${name} hides ${hidden}, so guards cannot work safely. Upgrade fastify-auth-suite`,
  )
}

/** What Fastify has compiled for one route. A list of hooks is `null` if it would be empty. */
export interface RouteContext {
  readonly config: FastifyContextConfig
  readonly preHandler: { readonly name: string }[] | null
  onSend: unknown[] | null
}

let kContext = Symbol('not known yet')

function routeContextOf(request: object): RouteContext | undefined {
  const holder = request as Record<symbol, RouteContext | undefined>
  // A process can hold several copies of Fastify, as Nest's apps do, and each has a symbol of its own.
  if (holder[kContext] === undefined) kContext = symbolOf(request, 'fastify.context') ?? kContext
  return holder[kContext]
}

export function requireRouteContext(request: FastifyRequest): RouteContext {
  const context = routeContextOf(request)
  if (context?.preHandler === undefined) throw unsupportedRelease('Fastify', "a route's hooks")
  return context
}

/** Returns the route's `config`. It avoids `request.routeOptions`, which builds a new object on each read. */
export function configOf(request: FastifyRequest): FastifyContextConfig {
  return routeContextOf(request)?.config ?? request.routeOptions.config
}
