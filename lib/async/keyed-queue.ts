import type { Awaitable } from '../../types/time.js'

/** Runs the tasks of one key one at a time. If a task fails, the next task receives its error. */
export class KeyedQueue {
  readonly #tails = new Map<string, Promise<unknown>>()

  has(key: string): boolean {
    return this.#tails.has(key)
  }

  run<Result>(key: string, task: (earlierFailure: unknown) => Awaitable<Result>): Promise<Result> {
    const result = (this.#tails.get(key) ?? Promise.resolve()).then(task)
    const leave = (failure?: unknown): unknown => {
      if (this.#tails.get(key) === tail) this.#tails.delete(key)
      return failure
    }
    const tail = result.then(() => leave(), leave)
    this.#tails.set(key, tail)
    return result
  }
}
