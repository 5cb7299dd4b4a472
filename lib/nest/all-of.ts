import type { Judge } from '../adapters/caller.js'
import { hasLeft, sessionUser } from '../guards/rules/answers.js'
import type { AnyGuard } from './marks.js'

/** What a guard gave: the narrowed object, and the value that it loaded. */
export interface Given {
  readonly auth: unknown
  readonly value: unknown
  /** Says whether the request has lost or changed its user since, as in a later interceptor. */
  readonly isOutdated: () => boolean
}

export type Proofs = ReadonlyMap<AnyGuard, Given>

export type JointGuard = Judge<Proofs> & Pick<AnyGuard, 'allows'>

/** Joins a handler's guards, so that they share one authentication. The first that refuses decides. */
export function allOf(guards: readonly AnyGuard[]): JointGuard {
  return {
    allows: request => guards.every(guard => guard.allows(request)),
    async run(request, work): Promise<Awaited<ReturnType<typeof work>>> {
      const proofs = new Map<AnyGuard, Given>()
      for (const guard of guards) {
        await guard.run(request, (auth, value) => {
          const user = sessionUser(request)
          const isOutdated = () => hasLeft(user, request) || (request.auth !== auth && !guard.allows(request))
          proofs.set(guard, { auth, value, isOutdated })
        })
      }
      return await work(proofs)
    },
    watch(request, onEnd, options) {
      const stop = (): void => stops.forEach(each => each())
      const end = (error: Error): unknown => (stop(), onEnd(error))
      const stops = guards.map(guard => guard.watch(request, end, options))
      return stop
    },
  }
}
