import type { Readable } from 'node:stream'
import { isLostRight } from '../reporting/errors.js'

type NextEvent = Promise<IteratorResult<unknown>>

const done = (): NextEvent => Promise.resolve({ done: true, value: undefined })

export const isAsyncIterable = (value: unknown): value is AsyncIterable<unknown> =>
  typeof (value as Partial<AsyncIterable<unknown>> | null)?.[Symbol.asyncIterator] === 'function'

const isStream = (value: object): value is Readable => ['pipe', 'on', 'destroy'].every(name => name in value)

interface Watching {
  /** Starts the watch, and returns the function that stops it. */
  readonly start: (onEnd: (error: Error) => void) => () => void
  readonly reconnect: () => void
  /** Turns a refusal into the framework's own kind of error. */
  readonly translate: (error: unknown) => Error
  /** Sees each event, and the final value, before the client does. */
  readonly onValue?: ((value: unknown) => void) | undefined
}

/**
 * Passes on a subscription's events for as long as its guard accepts the client. It is no generator, since a generator
 * that is waiting for a quiet source cannot be ended from outside.
 */
export class WatchedIterator implements AsyncIterableIterator<unknown> {
  readonly #iterable: AsyncIterable<unknown>
  readonly #source: AsyncIterator<unknown>
  readonly #watching: Watching
  /** The calls of `next` that are waiting for the source. */
  readonly #waiting = new Set<(step: NextEvent) => void>()
  #stopWatch: (() => void) | undefined
  /** What each call of `next` gets once the subscription is over. */
  #outcome: (() => NextEvent) | undefined

  constructor(source: AsyncIterable<unknown>, watching: Watching) {
    this.#iterable = source
    this.#source = source[Symbol.asyncIterator]()
    this.#watching = watching
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  next(): NextEvent {
    if (this.#outcome !== undefined) return this.#outcome()
    // A framework never closes an iterator that it has not read, so the watch starts only here.
    this.#stopWatch ??= this.#watching.start(this.#onWatchEnd)
    // A race against one long-lived promise would keep every event in memory.
    return new Promise((resolve, reject) => {
      this.#waiting.add(resolve)
      this.#readSource(resolve).then(resolve, reject)
    })
  }

  async #readSource(waiter: (step: NextEvent) => void): NextEvent {
    let isOver = true
    try {
      const step = await this.#source.next()
      isOver = step.done === true
      this.#watching.onValue?.(step.value)
      return step
    } catch (error) {
      throw this.#watching.translate(error)
    } finally {
      this.#waiting.delete(waiter)
      if (isOver) this.#finish(done)
    }
  }

  return(): NextEvent {
    this.#finish(done)
    return done()
  }

  readonly #onWatchEnd = (error: Error): void => {
    // A lost right ends only this subscription. After anything else the client may have a new cookie or token, or the
    // store may be back. If not, its next attempt tells it why.
    if (!isLostRight(error)) this.#watching.reconnect()
    const failure = this.#watching.translate(error)
    this.#finish(() => Promise.reject(failure))
  }

  #finish(outcome: () => NextEvent): void {
    if (this.#outcome !== undefined) return
    this.#outcome = outcome
    this.#stopWatch?.()
    for (const waiter of this.#waiting) waiter(outcome())
    // A generator's `return` waits for its next event, so it is not awaited. Nobody is left to tell if it fails.
    Promise.resolve()
      .then(() => {
        // A stream's iterator would destroy it with an error, which mercurius logs. Some streams emit one all the same, and an
        // iterator that was not read yet has no listener for it.
        if (isStream(this.#iterable)) this.#iterable.on('error', () => undefined).destroy()
        return this.#source.return?.()
      })
      .catch(() => undefined)
  }
}
