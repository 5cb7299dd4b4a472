import type { FastifyInstance } from 'fastify'
import { errors } from '../../reporting/errors.js'
import { wrapMethod } from './method-wrappers.js'

// After a failed boot, `inject()` reports the error only at first, and then serves. @fastify/aws-lambda calls it for
// every request. But the plugins after the one that failed were never loaded, and if a route's schema failed, Fastify has
// attached no hooks to the later routes. Their handlers would run with no guard at all.

/** Makes `inject()` go on failing if the app's boot ends before its `onReady` hooks. It takes the root scope. */
export function refuseAfterFailedBoot(root: FastifyInstance): void {
  let isComplete = false
  root.addHook('onReady', done => {
    isComplete = true
    done()
  })
  const addHook = root.addHook.bind(root)

  /** Fastify takes no more hooks once it has stopped loading, whether or not that went well. */
  function hasStoppedLoading(): boolean {
    try {
      addHook('onReady', done => done())
      return false
    } catch {
      return true
    }
  }

  wrapMethod(root, 'inject', (_scope, args, proceed) => {
    if (isComplete || !hasStoppedLoading()) return proceed(args)
    const callback = args[1] as ((error: Error) => void) | undefined
    // `ready()` goes on rejecting after a failed boot. It resolves for an app that was booted through a child scope.
    return root.ready().then(
      () => {
        isComplete = true
        return proceed(args)
      },
      () => {
        const error = new errors.InvalidUse(
          "The app failed to boot, so its routes may have no guards. Fix the boot's first error",
        )
        return callback ? callback(error) : Promise.reject(error)
      },
    )
  })
}
