import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { attachTo, listRoutes, noteScopeGuard } from './hooks/attach.js'
import { wrapMethod } from './hooks/method-wrappers.js'
import { guardMiddleware, resumeBeforeBody, resumeBeforeHandler } from './hooks/middleware.js'
import { ScopeRecord } from './records/scope.js'
import { enforce, type HookDone } from './rules/enforce.js'
import { asHook } from './rules/forms.js'
import type { Rule } from './rules/rule.js'

// A rule on a scope runs twice. Its early part runs in `preParsing`, which comes after every `onRequest` hook and before
// the body is read. The whole rule runs in `preHandler`, the only hook that `reply.callNotFound()` runs.

const KEEP = 'if-unchanged-except-permits'

/** Logs at boot if a protected scope turns out to be empty, as the one is that `app.register(g.protect)` makes. */
function reportIfEmpty(scope: FastifyInstance, rule: Rule, isPlugin: boolean): void {
  const record = ScopeRecord.of(scope)
  const { app } = record
  // The root always has a not-found handler.
  if (scope === app.root) return
  if ('use' in scope) {
    wrapMethod(scope, 'use', (instance, args, proceed) => {
      ScopeRecord.of(instance).noteSomethingServed()
      return proceed(args)
    })
  }
  scope.addHook('onReady', done => {
    // Middleware may have been mounted before `protect` was called. If it then answers a stranger, that is reported.
    const parent = Object.getPrototypeOf(scope) as FastifyInstance
    const mayHaveMiddleware = !isPlugin && 'use' in scope && (!('use' in parent) || parent.prefix !== scope.prefix)
    if (!record.servesSomething && !mayHaveMiddleware) {
      app.logOnce(
        `${rule.name}.protect() covers nothing: its scope${scope.prefix && ` ${scope.prefix}`} has no route, middleware ` +
          'or not-found handler. Call protect(scope) on the scope that declares the routes, and never pass it to ' +
          'register(). In a plugin of its own, wrap that plugin in fastify-plugin',
      )
    }
    done()
  })
}

/** `g.protect(scope)`: enforces a rule on every request of a scope. `isPlugin` says that `register` has called it. */
export function protectScope(scope: FastifyInstance, rule: Rule, isPlugin: boolean): void {
  const record = attachTo(scope)
  reportIfEmpty(scope, rule, isPlugin)
  // The mechanism may not have loaded yet, and OpenAPI must still learn of these routes.
  listRoutes(scope)
  noteScopeGuard(scope, 'protect', rule)
  const late = asHook(rule, KEEP)
  function beforeBody(request: FastifyRequest, _reply: FastifyReply, _payload: unknown, done: HookDone): void {
    enforce(rule, rule.early, KEEP, request, error => (error ? done(error) : resumeBeforeBody(request, done)))
  }
  scope.addHook('preParsing', beforeBody)
  scope.addHook('preHandler', function fastifyAuthSuiteGuard(request, reply, done) {
    resumeBeforeHandler(request, error => (error ? done(error) : late(request, reply, done)))
  })
  scope.addHook('onReady', async () => Promise.resolve(guardMiddleware(record)))
}

/** Enforces a rule on the requests of a scope that `applies` picks. */
export function protectRoutes(scope: FastifyInstance, rule: Rule, applies: (request: FastifyRequest) => boolean): void {
  const late = asHook(rule, KEEP)
  scope.addHook('preParsing', (request, _reply, _payload, done) =>
    applies(request) ? enforce(rule, rule.early, KEEP, request, done) : done(),
  )
  scope.addHook('preHandler', (request, reply, done) => (applies(request) ? late(request, reply, done) : done()))
}
