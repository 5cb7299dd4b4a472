import type { FastifyInstance } from 'fastify'
import { errors } from '../../reporting/errors.js'
import { privateValue } from '../../http/fastify-internals.js'

// After a failed boot, `inject()` reports the error only at first, and then serves. @fastify/aws-lambda calls it for
// every request. But the plugins after the one that failed were never loaded, and if a route's schema failed, Fastify has
// attached no hooks to the later routes. Their handlers would run with no guard at all.

type Inject = (this: FastifyInstance, options?: unknown, callback?: (error: Error) => void) => unknown

const watchedApps = new WeakSet<object>()

/** Says whether `ready()` was called on the app, and Fastify has stopped loading it. */
function hasStoppedLoading(app: object): boolean {
  const state = (privateValue(app, 'fastify.state') ?? {}) as Record<string, unknown>
  return state.started === true && Boolean(state.readyResolver ?? state.readyPromise)
}

/** Makes `inject()` go on failing if the app's boot ends before its `onReady` hooks. It takes the root scope. */
export function refuseAfterFailedBoot(app: FastifyInstance): void {
  if (watchedApps.has(app)) return
  watchedApps.add(app)
  let isComplete = false
  app.addHook('onReady', done => {
    isComplete = true
    done()
  })
  const inject = Reflect.get(app, 'inject') as Inject
  const checked: Inject = function (options, callback) {
    if (isComplete || !hasStoppedLoading(app)) return inject.call(this, options, callback)
    const error = new errors.InvalidUse(
      "The app failed to boot, so its routes may have no guards. Fix the boot's first error",
    )
    return callback ? callback(error) : Promise.reject(error)
  }
  Reflect.set(app, 'inject', checked)
}
