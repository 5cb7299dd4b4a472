import type { Awaitable } from '../../types/time.js'
import { asError } from '../reporting/errors.js'

/** Says whether a value has a `then` method, as any library's promise does. */
export function isPromise<Value>(value: Awaitable<Value>): value is PromiseLike<Value> {
  const isReference = (typeof value === 'object' && value !== null) || typeof value === 'function'
  return isReference && typeof (value as Partial<PromiseLike<Value>>).then === 'function'
}

/** Calls `next` with the value: at once if it is there, and else when its promise resolves. It keeps hooks synchronous. */
export function after<Value, Result>(
  value: Awaitable<Value>,
  next: (value: Value) => Awaitable<Result>,
): Awaitable<Result> {
  // Another library's `then` may return nothing, so it is wrapped in a real promise to get the result of `next`.
  return isPromise(value) ? Promise.resolve(value).then(next) : next(value)
}

export class Timeout extends Error {}

/** Rejects with a {@link Timeout} if a promise takes too long. Its late answer is then ignored. */
export function within<Value>(ms: number, what: string, value: PromiseLike<Value>): PromiseLike<Value>
export function within<Value>(ms: number, what: string, value: Awaitable<Value>): Awaitable<Value>
export function within<Value>(ms: number, what: string, value: Awaitable<Value>): Awaitable<Value> {
  if (!isPromise(value)) return value
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Timeout(`${what} gave no answer within ${ms} ms`)), ms)
    value.then(
      answer => {
        clearTimeout(timer)
        resolve(answer)
      },
      (error: unknown) => {
        clearTimeout(timer)
        reject(asError(error))
      },
    )
  })
}
