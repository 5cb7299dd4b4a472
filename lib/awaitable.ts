import type { Awaitable } from '../types/time.js'
import { asError } from './errors.js'

export function isPromise<Value>(value: Awaitable<Value>): value is PromiseLike<Value> {
  const isReference = (typeof value === 'object' && value !== null) || typeof value === 'function'
  return isReference && typeof (value as Partial<PromiseLike<Value>>).then === 'function'
}

/** Like `then`, but a value that is already there costs no promise and no tick. */
export function after<Value, Result>(
  value: Awaitable<Value>,
  next: (value: Value) => Awaitable<Result>,
): Awaitable<Result> {
  // A foreign `then` may return nothing, which must not pass for the result of `next`.
  return isPromise(value) ? Promise.resolve(value).then(next) : next(value)
}

export class Timeout extends Error {}

/** Rejects with a {@link Timeout} if a promise takes too long. Its late answer is then ignored. */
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
