import type { SessionStore } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import { isPromise, Timeout } from '../awaitable.js'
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
    if (isPromise(answer)) return this.#await(answer, isProbe)
    this.#overdue = 0
    return answer
  }

  // Every request comes through here, so it makes do with one promise and one timer.
  #await<Result>(answer: PromiseLike<Result>, isProbe: boolean): Promise<Result> {
    if (isProbe) this.#probing = true
    return new Promise((resolve, reject) => {
      let isOverdue = false
      const timer = setTimeout(() => {
        isOverdue = true
        this.#overdue++
        if (isProbe) this.#probing = false
        reject(storeFailure(new Timeout(`The session store gave no answer within ${this.#timeout} ms`)))
      }, this.#timeout)
      const settle = (): void => {
        clearTimeout(timer)
        if (isProbe && !isOverdue) this.#probing = false
      }
      answer.then(
        result => {
          settle()
          this.#overdue = 0
          resolve(result)
        },
        (cause: unknown) => {
          settle()
          if (isOverdue && this.#overdue > 0) this.#overdue--
          reject(storeFailure(cause))
        },
      )
    })
  }
}
