import type { ExecutionContext } from '@nestjs/common'
import { EMPTY, type Observable, throwError } from 'rxjs'
import { forCall } from './exceptions.js'

// An outer interceptor may retry a call, and Nest then runs its handler again, but not its guards.

/** A `retry()` with no count would ask for ever within one turn of the event loop, and so freeze the process. */
const MOST_REPEATS = 20

const refusals = new WeakMap<ExecutionContext, { readonly error: unknown; repeats: number }>()

/** A call that was let in has been refused since, so no further attempt may reach its handler. */
export const noteRefusal = (context: ExecutionContext, error: unknown): void =>
  void refusals.set(context, { error, repeats: 0 })

/** Returns what an attempt at a refused call gets: the refusal, or at last no answer, which ends the retries. */
export function repeatedRefusal(context: ExecutionContext): Observable<never> | undefined {
  const refusal = refusals.get(context)
  return refusal && (++refusal.repeats > MOST_REPEATS ? EMPTY : throwError(() => forCall(context, refusal.error)))
}
