import type { Judge } from '../adapters/caller.js'
import type { AnyGuard } from './marks.js'

/** The narrowed object that each guard gave. */
export type Proofs = ReadonlyMap<AnyGuard, unknown>

/** Joins a handler's guards, so that they share one authentication. The first that refuses decides. */
export function allOf(guards: readonly AnyGuard[]): Judge<Proofs> {
  return {
    async run(request, work): Promise<Awaited<ReturnType<typeof work>>> {
      const proofs = new Map<AnyGuard, unknown>()
      for (const guard of guards) await guard.run(request, auth => proofs.set(guard, auth))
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
