import * as common from '@nestjs/common'
import type * as Websockets from '@nestjs/websockets'
import { errors } from '../reporting/errors.js'

// The keys of Nest's own metadata that we read. Nest does not promise them, and a renamed key would make us miss a
// gateway or a stream. So each boot applies Nest's decorator to a probe, and looks for the key there.

export const KEYS = {
  path: 'path',
  sse: '__sse__',
  routeConfig: '__fastify_route_config__',
  gateway: 'websockets:is_gateway',
  field: 'graphql:resolve_property',
  reference: 'graphql:resolve_reference',
  graphqlOptions: 'GqlModuleOptions',
}

export const unsupportedNest = (name: string): Error =>
  new errors.InvalidUse(
    `AuthSuiteModule cannot find ${name} in this release of Nest. Use Nest 11 or later. If you do, upgrade fastify-auth-suite`,
  )

export function checkKey(key: string, decorator: MethodDecorator | ClassDecorator): void {
  const probe = function (): void {}
  Reflect.apply(decorator, undefined, [probe, 'probe', { value: probe }])
  if (!Reflect.hasMetadata(key, probe)) throw unsupportedNest(key)
}

let websockets: typeof Websockets | undefined

/** Returns @nestjs/websockets, if the app has that package and has booted. */
export const loadedWebsockets = (): typeof Websockets | undefined => websockets

export async function checkRelease(): Promise<void> {
  if (typeof common.IntrinsicException !== 'function') throw unsupportedNest('IntrinsicException')
  checkKey(KEYS.path, common.Get())
  checkKey(KEYS.sse, common.Sse())
  try {
    websockets ??= await import('@nestjs/websockets')
  } catch (error) {
    if (/MODULE_NOT_FOUND$/.test(String((error as { code?: unknown }).code))) return
    throw error
  }
  checkKey(KEYS.gateway, websockets.WebSocketGateway())
}
