import type { ExecutionContext } from '@nestjs/common'
import type { FastifyReply } from 'fastify'
import { map, Observable, ReplaySubject, takeUntil } from 'rxjs'
import type { WatchOptions } from '../../types/guard.js'
import { isAsyncIterable } from '../adapters/watched-iterator.js'
import { isLostRight } from '../reporting/errors.js'
import type { HandlerAdmission } from './admissions.js'
import { GatewayConnection } from './connection.js'
import { forResolver } from './exceptions.js'
import { kindOf } from './graphql-context.js'
import { KEYS } from './private-names.js'
import { noteRefusal } from './retries.js'

const streamEndings = new WeakMap<ExecutionContext, Observable<Error>>()

/** All attempts at a stream share one watch, since each of them may fail before a watch of its own would check. */
function endingOf(context: ExecutionContext, admission: HandlerAdmission, options?: WatchOptions): Observable<Error> {
  const known = streamEndings.get(context)
  if (known !== undefined) return known
  const ending = new ReplaySubject<Error>(1)
  const stop = admission.judge.watch(admission.request, error => ending.next(error), options)
  context.getArgByIndex<FastifyReply>(1).raw.once('close', stop)
  streamEndings.set(context, ending)
  return ending
}

/** Returns a handler's results. If they stay open, they end once its guards would refuse the client. */
export function watchedResults(
  results: Observable<unknown>,
  context: ExecutionContext,
  admission: HandlerAdmission,
  options: WatchOptions | undefined,
): Observable<unknown> {
  const { caller, judge, request } = admission
  if (kindOf(context) === 'subscription') {
    const translate = (error: unknown) => forResolver(error) as Error
    return results.pipe(map(each => (isAsyncIterable(each) ? caller.watch(each, judge, admission, translate) : each)))
  }

  // Nest hides whether a gateway's handler has returned an Observable, so each is watched until it has finished.
  const connection = GatewayConnection.ofCall(context)
  if (connection !== undefined) {
    const failure = new Observable(subscriber => {
      const onEnd = (error: Error): void => {
        noteRefusal(context, error)
        subscriber.error(error)
        if (!isLostRight(error)) connection.reconnect()
      }
      return judge.watch(request, onEnd, options)
    })
    return results.pipe(takeUntil(failure))
  }

  if (!Reflect.hasMetadata(KEYS.sse, context.getHandler())) return results
  // An EventSource comes back after any end, and the answer to that request says why it was ended.
  return new Observable(subscriber => {
    const onEnd = (error: Error): void => {
      if (isLostRight(error)) subscriber.next({ type: 'error', data: error.code })
      subscriber.complete()
    }
    subscriber.add(endingOf(context, admission, options).subscribe(onEnd))
    return subscriber.closed ? undefined : results.subscribe(subscriber)
  })
}
