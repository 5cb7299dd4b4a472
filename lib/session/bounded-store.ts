import type { SessionStore } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import { isPromise, Timeout, within } from '../awaitable.js'
import { asError, unavailable } from '../errors.js'

const MOST_OVERDUE = 100

/** Keeps only an error's words. Drivers attach the failed command to it, with every session's data in that. */
export function storeFailure(cause: unknown): Error {
  if (cause instanceof Timeout) return unavailable(cause)
  const { message, stack, code }: NodeJS.ErrnoException = asError(cause)
  return unavailable(Object.assign(new Error(message), { stack, code }))
}

/**
 * The one way to the store. It bounds each call in time, and turns each failure into a 503.
 *
 * A call that timed out still sits in the driver's queue. So once many are overdue, calls fail at once, but for one
 * probe at a time, until the store answers again.
 */
export class BoundedStore {
  readonly backend: SessionStore
  readonly #timeout: number
  #overdue = 0
  #probing = false

  constructor(backend: SessionStore, timeout: number) {
    this.backend = backend
    this.#timeout = timeout
  }

  call<Result>(operation: (store: SessionStore) => Awaitable<Result>): Awaitable<Result> {
    const isProbe = this.#overdue >= MOST_OVERDUE
    if (isProbe && this.#probing) throw unavailable(new Timeout('The session store is still not answering'))
    let answer: Awaitable<Result>
    try {
      answer = operation(this.backend)
    } catch (cause) {
      throw storeFailure(cause)
    }
    if (isPromise(answer)) return this.#await(Promise.resolve(answer), isProbe)
    this.#overdue = 0
    return answer
  }

  async #await<Result>(answer: Promise<Result>, isProbe: boolean): Promise<Result> {
    if (isProbe) this.#probing = true
    try {
      const result = await within(this.#timeout, 'The session store', answer)
      this.#overdue = 0
      return result
    } catch (cause) {
      if (cause instanceof Timeout) this.#watch(answer)
      throw storeFailure(cause)
    } finally {
      if (isProbe) this.#probing = false
    }
  }

  #watch(answer: Promise<unknown>): void {
    this.#overdue++
    answer.then(
      () => (this.#overdue = 0),
      () => (this.#overdue = Math.max(0, this.#overdue - 1)),
    )
  }
}
