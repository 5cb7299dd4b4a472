import type { FastifyRequest } from 'fastify'
import type { AuthState } from '../../auth/state.js'
import type { Rule } from './rule.js'

/** Middleware that a request went past, since its scope's guards did not accept it yet. */
export interface PostponedMiddleware {
  readonly rules: readonly Rule[]
  readonly state: AuthState
  readonly run: (done: (error?: Error) => void) => void
}

/** All that the guards remember about one request, in the order in which it comes up. Each field has one writer. */
export class GuardProgress {
  /** middleware.ts */
  postponed: PostponedMiddleware | undefined
  /** preflight.ts. `waiting-for-cors`: only CORS may answer it. `too-late`: guards now refuse it outright. */
  preflight: 'waiting-for-cors' | 'too-late' | undefined
  /** last-check.ts: the rules that have let the request in so far. */
  passed: Rule[] | undefined
  /** last-check.ts: rules that must pass before the handler, whether or not a hook has enforced them. */
  insisted: Rule[] | undefined
  /** refusal.ts: the scopes that would have got a refused request past its guard. */
  neededScopes: readonly string[] | undefined
  /** refusal.ts: the login page that `onSend` redirects to, after an uncaught error of `require`. */
  redirect: string | undefined
}

export const kProgress = Symbol('fastify-auth-suite.guards')
type Tracked = FastifyRequest & { [kProgress]?: GuardProgress | null }

export const progressOf = (request: Tracked): GuardProgress => (request[kProgress] ??= new GuardProgress())
