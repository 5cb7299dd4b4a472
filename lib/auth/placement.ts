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

/** One registration of a mechanism. */
export interface Placement {
  readonly scope: object
  readonly schemes: readonly SecurityScheme[]
  readonly kind: string
  /** How many scopes lie above its own. */
  readonly depth: number
  /** Its `onRequest` hook. */
  readonly hook: (request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void) => void
}

const placementsOf = perApp<Placement[]>('placements', () => [])

/** Notes that a mechanism of this kind serves this scope. */
export function place(
  scope: { server: object },
  { kind, schemes }: Pick<Placement, 'kind' | 'schemes'>,
  hook: Placement['hook'],
): Placement {
  const placement = { scope, schemes, kind, depth: lineage(scope).length, hook }
  placementsOf(scope).push(placement)
  return placement
}

/** Returns the registrations that serve a scope. */
export function placementsIn(scope: { server: object }): Placement[] {
  const scopes = lineage(scope)
  return placementsOf(scope).filter(each => scopes.includes(each.scope))
}
