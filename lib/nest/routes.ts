import type { Type } from '@nestjs/common'
import type { FastifyInstance } from 'fastify'
import { RouteRecord } from '../guards/records/route.js'
import { hookRules } from '../guards/rules/known-functions.js'
import { type AnyGuard, guardsOf, isPublic, markPublic, methodOf, methodsOf } from './marks.js'
import { KEYS } from './private-names.js'

// Tells `denyByDefault` and `routeAccess()` of the controllers' decorators. Nothing is enforced here.

const HANDLER = Symbol('fastify-auth-suite.handler')
type HandlerLabel = () => [type: Type, name: string]

/** Controllers that share a base class share its functions, and each needs a label of its own. */
function copyInherited(type: Type, name: string): void {
  const inherited = methodOf(type, name) as (...args: unknown[]) => unknown
  const copy = function (this: unknown, ...args: unknown[]): unknown {
    return inherited.apply(this, args)
  }
  Object.defineProperty(copy, 'name', { value: name })
  for (const key of Reflect.getMetadataKeys(inherited))
    Reflect.defineMetadata(key, Reflect.getMetadata(key, inherited), copy)
  if (isPublic(type, name)) markPublic(type, name)
  Object.defineProperty(type.prototype, name, { value: copy, writable: true, configurable: true })
}

/** Nest shows Fastify a method's metadata and not its class, so each route's config is made to name both. */
export function labelRoutes(type: Type): void {
  for (const name of methodsOf(type)) {
    if (!Reflect.hasMetadata(KEYS.path, methodOf(type, name))) continue
    if (!Object.hasOwn(type.prototype as object, name)) copyInherited(type, name)
    const method = methodOf(type, name)
    const config = Reflect.getMetadata(KEYS.routeConfig, method) as object | undefined
    const label: HandlerLabel = () => [type, name]
    Reflect.defineMetadata(KEYS.routeConfig, { ...config, [HANDLER]: label }, method)
  }
}

export function declareRoutes(app: FastifyInstance, fallback: AnyGuard | undefined): void {
  app.addHook('onRoute', function (options) {
    const label = (options.config as { [HANDLER]?: HandlerLabel } | undefined)?.[HANDLER]
    if (label === undefined) return
    const [type, name] = label()
    const rules = guardsOf(type, name, fallback).flatMap(guard => hookRules.get(guard) ?? [])
    if (rules.length > 0) RouteRecord.update(this, options).noteInnerRules(rules)
    else if (isPublic(type, name)) options.config = { ...options.config, public: true }
  })
}
