import type { SessionRecord, SessionStore } from '../../../types/store.js'
import type { Awaitable } from '../../../types/time.js'
import { after, isPromise, Timeout, within } from '../../async/awaitable.js'
import { asError, unavailable } from '../../reporting/errors.js'
import { LONGEST_TIMER } from '../../options/options.js'

const MOST_OVERDUE = 100

/**
 * Turns a store's error into a 503. Only its message, stack and code are kept, since drivers attach the failed command,
 * which holds sessions' data and would end up in the log.
 */
export function asUnavailable(cause: unknown, store: SessionStore, keepsTimingOut = false): Error {
  const { message, stack, code }: NodeJS.ErrnoException = asError(cause)
  const hint = store.explainFailure?.(keepsTimingOut)
  const text = hint === undefined ? message : `${message}. ${hint}`
  return unavailable(cause instanceof Timeout ? new Timeout(text) : Object.assign(new Error(text), { stack, code }))
}

/** Any other answer leaves the outcome unknown. A guess would either lose the write or apply it twice. */
function vetSaved(saved: unknown): boolean {
  if (typeof saved !== 'boolean') throw unavailable(new TypeError("The store's save() must give true or false"))
  return saved
}

type Operation<Result> = (store: SessionStore) => Awaitable<Result>

/**
 * Times out the calls to one method of the store.
 *
 * A call that has timed out still sits in the driver's queue. So after 100 calls have timed out, new ones fail
 * immediately. One at a time is still sent, to detect recovery. At first only the sessions whose calls timed out are
 * refused early, since the trouble may be theirs alone. Once 100 sessions are affected, all are.
 */
class Breaker {
  readonly #store: SessionStore
  readonly #timeout: number
  /** How many calls have timed out since the store last answered, and which sessions or users they were for. */
  #overdue = 0
  readonly #overdueFor = new Set<string>()
  #probing = false

  constructor(store: SessionStore, timeout: number) {
    this.#store = store
    this.#timeout = timeout
  }

  #hasTrippedFor(key: string): boolean {
    return this.#overdue >= MOST_OVERDUE && (this.#overdueFor.has(key) || this.#overdueFor.size >= MOST_OVERDUE)
  }

  #noteAnswer(): void {
    this.#overdue = 0
    if (this.#overdueFor.size > 0) this.#overdueFor.clear()
  }

  call<Result>(key: string, operation: Operation<Result>): Awaitable<Result> {
    const isProbe = this.#hasTrippedFor(key)
    if (isProbe && this.#probing)
      throw asUnavailable(new Timeout('The session store is still not answering'), this.#store, true)
    let answer: Awaitable<Result>
    try {
      answer = operation(this.#store)
    } catch (cause) {
      throw asUnavailable(cause, this.#store)
    }
    if (isPromise(answer)) return this.#await(answer, key, isProbe)
    this.#noteAnswer()
    return answer
  }

  #await<Result>(answer: PromiseLike<Result>, key: string, isProbe: boolean): PromiseLike<Result> {
    if (isProbe) this.#probing = true
    return within(this.#timeout, 'The session store', answer).then(
      result => {
        if (isProbe) this.#probing = false
        this.#noteAnswer()
        return result
      },
      (cause: unknown) => {
        if (isProbe) this.#probing = false
        if (cause instanceof Timeout) {
          this.#overdue++
          if (this.#overdueFor.size < MOST_OVERDUE) this.#overdueFor.add(key)
          answer.then(
            () => this.#noteAnswer(),
            () => (this.#overdue = Math.max(0, this.#overdue - 1)),
          )
        }
        throw asUnavailable(cause, this.#store, cause instanceof Timeout && this.#overdue > 1)
      },
    )
  }
}

/** Calls the store with a timeout, and turns each failure into a 503. */
export class BoundedStore {
  readonly backend: SessionStore
  // Each method has its own, since a store can hang on writes and still answer reads. Those must not reset the count.
  readonly #breakers: Record<'load' | 'firstData' | 'create' | 'save' | 'destroy' | 'listByUser', Breaker>

  constructor(backend: SessionStore, timeout: number) {
    this.backend = backend
    const breaker = (ms = timeout) => new Breaker(backend, ms)
    // A user may have thousands of sessions, so listing them gets longer.
    const listByUser = breaker(Math.min(5 * timeout, LONGEST_TIMER))
    this.#breakers = {
      load: breaker(),
      firstData: breaker(),
      create: breaker(),
      save: breaker(),
      destroy: breaker(),
      listByUser,
    }
  }

  load(id: string): Awaitable<SessionRecord | undefined> {
    return this.#breakers.load.call(id, store => store.load(id))
  }

  firstData(id: string): unknown {
    return this.backend.firstData && this.#breakers.firstData.call(id, store => store.firstData?.(id))
  }

  create(record: SessionRecord): Awaitable<void> {
    return this.#breakers.create.call(record.id, store => store.create(record))
  }

  save(record: SessionRecord, expectedVersion: number): Awaitable<boolean> {
    return after(
      this.#breakers.save.call(record.id, store => store.save(record, expectedVersion)),
      vetSaved,
    )
  }

  destroy(id: string): Awaitable<void> {
    return this.#breakers.destroy.call(id, store => store.destroy(id))
  }

  listByUser(user: string): Awaitable<SessionRecord[] | undefined> {
    return this.#breakers.listByUser.call(user, store => store.listByUser?.(user))
  }
}
