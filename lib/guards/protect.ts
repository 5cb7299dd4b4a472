import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { enforce, type HookDone } from './rules/enforce.js'
import { asHook } from './rules/forms.js'
import { resumeBeforeBody, resumeBeforeHandler, watchMiddleware } from './middleware.js'
import { watchRoutes } from './routes/seen-routes.js'
import { hookRules, type Rule } from './rules/rule.js'

// A rule on a scope runs twice. Its early part runs in `preParsing`, which comes after every `onRequest` hook and before
// the body is read. The whole rule runs in `preHandler`, the only hook that `reply.callNotFound()` runs.

/** `g.protect(scope)`: enforces a rule on every request of a scope. */
export function protectScope(scope: FastifyInstance, rule: Rule): void {
  // The mechanism may not have loaded yet, and OpenAPI must still learn of these routes.
  watchRoutes(scope)
  watchMiddleware(scope)
  const late = asHook(rule, 'identity')
  function beforeBody(request: FastifyRequest, _reply: FastifyReply, _payload: unknown, done: HookDone): void {
    enforce(rule, rule.early, 'identity', request, error => (error ? done(error) : resumeBeforeBody(request, done)))
  }
  hookRules.set(beforeBody, rule)
  scope.addHook('preParsing', beforeBody)
  scope.addHook('preHandler', function fastifyAuthSuiteGuard(request, reply, done) {
    resumeBeforeHandler(request, error => (error ? done(error) : late(request, reply, done)))
  })
}

/** Enforces a rule on the requests of a scope that `applies` picks. */
export function protectRoutes(scope: FastifyInstance, rule: Rule, applies: (request: FastifyRequest) => boolean): void {
  const late = asHook(rule, 'identity')
  scope.addHook('preParsing', (request, _reply, _payload, done) =>
    applies(request) ? enforce(rule, rule.early, 'identity', request, done) : done(),
  )
  scope.addHook('preHandler', (request, reply, done) => (applies(request) ? late(request, reply, done) : done()))
}
