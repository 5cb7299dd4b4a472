import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks'

// An app's wrapper of a pool or client may pick its tenant from an AsyncLocalStorage. A query that served callers of two
// contexts would then look for one tenant's session in another's database.

/** Node copies the current context onto each new resource, under symbols: a store for each storage, or one frame. */
function valuesOf(resource: AsyncResource): unknown[] {
  return Object.getOwnPropertySymbols(resource)
    .filter(({ description = '' }) => !/async_id|destroyed/.test(description))
    .flatMap(key => [key, Reflect.get(resource, key) as unknown])
}

const capture = (): AsyncResource => new AsyncResource('fastify-auth-suite', { requireManualDestroy: true })

let canTellApart: boolean | undefined

/** Node does not document those symbols. If a release ever hides them, no two calls count as having the same context. */
function probe(): boolean {
  const storage = new AsyncLocalStorage<object>()
  const [one, other] = [valuesOf(storage.run({}, capture)), valuesOf(storage.run({}, capture))]
  storage.disable()
  return one.some((value, index) => value !== other[index])
}

/** A caller's async context. */
export class CallerContext {
  readonly #resource = capture()
  readonly #values = valuesOf(this.#resource)

  isSame(other: CallerContext): boolean {
    const [ours, theirs] = [this.#values, other.#values]
    // On Node 24 the probe leaves a new frame behind, so it runs in a scope of its own.
    canTellApart ??= capture().runInAsyncScope(probe)
    return canTellApart && ours.length === theirs.length && ours.every((each, n) => each === theirs[n])
  }

  run(work: () => void): void {
    this.#resource.runInAsyncScope(work)
  }
}
