import type { FastifyInstance } from 'fastify'
import { privateValue, type RouteContext } from '../../http/fastify-internals.js'
import { errors } from '../../reporting/errors.js'
import { ScopeRecord } from '../records/scope.js'

// Before 5.12.2, Fastify can run a not-found handler with none of its hooks. The private names here are read only from
// those releases, which no longer change.

/** Package 5.12.2 reports its version as 5.12.1, so 5.12.3 is the first that is known to be mended. */
export function skipsNotFoundHooks({ version }: FastifyInstance): boolean {
  const [major = 0, minor = 0, patch = 0] = version.split('.').map(part => parseInt(part))
  return major === 5 && (minor < 12 || (minor === 12 && patch < 3))
}

interface NotFoundContext extends RouteContext {
  readonly server: FastifyInstance
  readonly handler: { readonly name: string }
  readonly onRequest: RouteContext['preHandler']
  readonly preValidation: RouteContext['preHandler']
}

function scopesUnder(scope: FastifyInstance): FastifyInstance[] {
  return [scope, ...(privateValue(scope, 'fastify.children') as FastifyInstance[]).flatMap(scopesUnder)]
}

function isGuardedAndUnseen({ server, handler, onRequest, preValidation, preHandler }: NotFoundContext): boolean {
  const scope = ScopeRecord.of(server)
  // Fastify's own handler shows nothing private. Nest sets its own after the plugins have loaded, so that one is seen.
  if (scope.notFound !== undefined || handler.name === 'basic404') return false
  const hooks = [onRequest, preValidation, preHandler].flatMap(list => list ?? [])
  return scope.guardsSoFar().length > 0 || hooks.some(hook => hook.name.endsWith('fastifyAuthSuiteGuard'))
}

/** Returns the error that stops the boot if a guarded not-found handler was set before we could wrap it. */
export function checkUnseenNotFoundHandlers(root: FastifyInstance): Error | undefined {
  if (!skipsNotFoundHooks(root)) return undefined
  if (
    !scopesUnder(root).some(each => isGuardedAndUnseen(privateValue(each, 'fastify.404ContextKey') as NotFoundContext))
  )
    return undefined
  return new errors.InvalidUse(
    `Fastify ${root.version} can run a not-found handler without its guards, and this one was set too early for us to ` +
      'prevent that. Upgrade to Fastify 5.12.3, or import fastify-auth-suite before you call Fastify()',
  )
}
