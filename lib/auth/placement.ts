import type { FastifyReply, FastifyRequest } from 'fastify'
import { lineage, perApp } from './per-app.js'

// Keeps track of which mechanisms are registered in which scopes of an app.

/** How OpenAPI describes a mechanism's credential. */
export interface SecurityScheme {
  readonly name: string
  /** It is missing if only the app's callback knows where the credential is. */
  readonly definition?: object
  readonly isToken?: boolean
}

export type OnSendHook = (
  request: FastifyRequest,
  reply: FastifyReply,
  payload: unknown,
  done: (error: Error | null, payload?: unknown) => void,
) => void

/** One registration of a mechanism. */
export interface Placement {
  readonly scope: object
  readonly schemes: readonly SecurityScheme[]
  readonly kind: string
  /** How many scopes lie above its own. */
  readonly depth: number
  /** Its `onRequest` hook. */
  readonly hook: (request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void) => void
  readonly onSend: readonly OnSendHook[]
  /** Gives the mechanism's decorators to a request that was made for another scope. */
  readonly decorateLate: ((request: FastifyRequest) => void) | undefined
}

const placementsOf = perApp<Placement[]>('placements', () => [])

/** Notes that a mechanism of this kind serves this scope. */
export function place(scope: { server: object }, parts: Omit<Placement, 'scope' | 'depth'>): Placement {
  const placement = { ...parts, scope, depth: lineage(scope).length }
  placementsOf(scope).push(placement)
  return placement
}

/** Returns the registrations that serve a scope. */
export function placementsIn(scope: { server: object }): Placement[] {
  const scopes = lineage(scope)
  return placementsOf(scope).filter(each => scopes.includes(each.scope))
}
