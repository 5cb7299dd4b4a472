import type { SessionStore } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import { isPromise, Timeout, within } from '../awaitable.js'
import { asError, unavailable } from '../errors.js'

const MOST_OVERDUE = 100

/**
 * Turns a store's error into a 503. Only its message, stack and code are kept, since drivers attach the failed command,
 * which holds sessions' data and would end up in the log.
 */
export function asUnavailable(cause: unknown): Error {
  if (cause instanceof Timeout) return unavailable(cause)
  const { message, stack, code }: NodeJS.ErrnoException = asError(cause)
  return unavailable(Object.assign(new Error(message), { stack, code }))
}

/**
 * Times out the calls to one method of the store.
 *
 * A call that has timed out still sits in the driver's queue. So after 100 calls have timed out, new ones fail
 * immediately. One at a time is still sent, to detect recovery.
 */
class Breaker {
  readonly #timeout: number
  #overdue = 0
  #probing = false

  constructor(timeout: number) {
    this.#timeout = timeout
  }

  call<Result>(store: SessionStore, operation: (store: SessionStore) => Awaitable<Result>): Awaitable<Result> {
    const isProbe = this.#overdue >= MOST_OVERDUE
    if (isProbe && this.#probing) throw unavailable(new Timeout('The session store is still not answering'))
    let answer: Awaitable<Result>
    try {
      answer = operation(store)
    } catch (cause) {
      throw asUnavailable(cause)
    }
    if (isPromise(answer)) return this.#await(answer, isProbe)
    this.#overdue = 0
    return answer
  }

  #await<Result>(answer: PromiseLike<Result>, isProbe: boolean): PromiseLike<Result> {
    if (isProbe) this.#probing = true
    return within(this.#timeout, 'The session store', answer).then(
      result => {
        if (isProbe) this.#probing = false
        this.#overdue = 0
        return result
      },
      (cause: unknown) => {
        if (isProbe) this.#probing = false
        if (cause instanceof Timeout) this.#countOverdue(answer)
        throw asUnavailable(cause)
      },
    )
  }

  /** Counts a call that timed out, until the store gives its late answer. */
  #countOverdue(answer: PromiseLike<unknown>): void {
    this.#overdue++
    answer.then(
      () => (this.#overdue = 0),
      () => (this.#overdue = Math.max(0, this.#overdue - 1)),
    )
  }
}

/** Calls the store with a timeout, and turns each failure into a 503. */
export class BoundedStore {
  readonly backend: SessionStore
  readonly #timeout: number
  // Each method has its own, since a store can hang on writes and still answer reads. Those must not reset the count.
  readonly #breakers: Partial<Record<keyof SessionStore, Breaker>> = {}

  constructor(backend: SessionStore, timeout: number) {
    this.backend = backend
    this.#timeout = timeout
  }

  /** Runs `operation`, which calls that one `method` of the store. */
  call<Result>(method: keyof SessionStore, operation: (store: SessionStore) => Awaitable<Result>): Awaitable<Result> {
    return (this.#breakers[method] ??= new Breaker(this.#timeout)).call(this.backend, operation)
  }
}
