import type { Type } from '@nestjs/common'
import type { ModulesContainer } from '@nestjs/core'
import type { Namespace } from 'socket.io'
import type { WebSocketServer } from 'ws'
import { isObject } from '../options/options.js'
import { errors } from '../reporting/errors.js'
import { ConnectionGuards, type GatewayHost } from './connection.js'
import { listed } from './container.js'
import { attachEnforcer } from './enforcer.js'
import { type AnyGuard, guardsOf, markedGuards } from './marks.js'
import { KEYS, loadedWebsockets, unsupportedNest } from './private-names.js'
import { guardSocketIo } from './socket-io-gate.js'
import { guardWs } from './ws-gate.js'

// Nest runs guards for a gateway's messages, but not for its connection. So we guard that on the gateway's server.

/** The property of each gateway to which Nest assigns its server. */
const SERVER = 'authSuiteServer'
const LIFECYCLE_HOOKS = ['afterInit', 'handleConnection', 'handleDisconnect']

/** Every server that Nest has given a gateway. A hybrid app's microservice can give it a second one, even after the boot. */
const serversOf = new WeakMap<object, Set<unknown>>()
const onLateServer = new WeakMap<object, (server: unknown) => void>()

function noteServer(this: object, server: unknown): void {
  const servers = serversOf.get(this) ?? new Set()
  if (!server || servers.has(server)) return
  serversOf.set(this, servers.add(server))
  onLateServer.get(this)?.(server)
}

const gatewaysIn = (modules: ModulesContainer): { type: Type; instance: unknown; servers: unknown[] }[] =>
  listed(modules, 'providers').flatMap(({ type, instance }) =>
    type && Reflect.hasMetadata(KEYS.gateway, type)
      ? { type, instance, servers: [...(serversOf.get(instance as object) ?? [])] }
      : [],
  )

/** Must run before Nest connects the gateways to their servers. */
export function prepareGateways(modules: ModulesContainer): void {
  for (const { type } of gatewaysIn(modules)) {
    const websockets = loadedWebsockets()
    if (websockets === undefined) throw unsupportedNest('@nestjs/websockets')
    const hook = LIFECYCLE_HOOKS.find(name => markedGuards(type, name).length > 0)
    if (hook !== undefined)
      throw new errors.InvalidUse(`Nest runs no guard for ${type.name}.${hook}. Put @Allow() on the gateway's class`)
    websockets.WebSocketServer()(type.prototype as object, SERVER)
    Object.defineProperty(type.prototype, SERVER, {
      configurable: true,
      enumerable: true,
      get: () => null,
      set: noteServer,
    })
    // Nest 11 runs no global guard on a gateway.
    attachEnforcer(type)
  }
}

function guardServer(server: unknown, type: Type, host: GatewayHost): void {
  const guards = guardsOf(type, undefined, host.fallback)
  const has = (method: string) => isObject(server) && typeof server[method] === 'function'
  if (has('use') && has('to')) guardSocketIo(server as Namespace, new ConnectionGuards(host, guards))
  else if (has('handleUpgrade')) guardWs(server as WebSocketServer, new ConnectionGuards(host, guards))
  else if (guards.length > 0)
    throw new errors.InvalidUse(`${type.name} cannot be guarded. Serve it with Nest's adapter for socket.io or ws`)
}

export function guardGateways(modules: ModulesContainer, host: GatewayHost): void {
  for (const { type, instance, servers } of gatewaysIn(modules)) {
    for (const server of servers.length > 0 ? servers : [undefined]) guardServer(server, type, host)
    if (isObject(instance)) onLateServer.set(instance, server => guardServer(server, type, host))
  }
}

/** A microservice serves gateways too, but it has no Fastify on which a mechanism could run. */
export function refuseServedGateways(modules: ModulesContainer, fallback: AnyGuard | undefined): void {
  const open = gatewaysIn(modules).find(
    ({ type, servers }) => servers.length > 0 && guardsOf(type, undefined, fallback).length > 0,
  )
  if (open !== undefined)
    throw new errors.InvalidUse(`${open.type.name} cannot be guarded in a microservice. Serve it from a Fastify app`)
}
