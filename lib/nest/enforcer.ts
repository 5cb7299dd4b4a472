import type { CallHandler, CanActivate, ExecutionContext, NestInterceptor, Type } from '@nestjs/common'
import { UseGuards, UseInterceptors } from '@nestjs/common'
import { catchError, finalize, from, mergeMap, type Observable, tap, throwError } from 'rxjs'
import { type Caller, reportLostChange } from '../adapters/caller.js'
import { isLostRight } from '../reporting/errors.js'
import { admissionOf, isStale, noteAdmission, noticeChanges } from './admissions.js'
import { allOf, type JointGuard } from './all-of.js'
import { callerOf, type ServingApp } from './callers.js'
import { GatewayConnection } from './connection.js'
import { forCall } from './exceptions.js'
import { isNestedField, kindOf } from './graphql-context.js'
import { type AnyGuard, guardsOfHandler } from './marks.js'
import { noteRefusal, repeatedRefusal } from './retries.js'
import { watchedResults } from './watched-results.js'

/** What an enforcer knows of its app. */
export interface EnforcingApp {
  readonly fallback: AnyGuard | undefined
  readonly serving: ServingApp | undefined
}

// A call may meet both the app's enforcer and its class's. All its guards share one context, as do all its interceptors.
const judged = new WeakSet<ExecutionContext>()
/** The first enforcer that a call has met. It meets that one again if an outer interceptor retries the call. */
const interceptors = new WeakMap<ExecutionContext, Enforcer>()

async function admitCall(context: ExecutionContext, caller: Caller, judge: JointGuard): Promise<true> {
  try {
    const { auth, request } = await caller.admit(judge, kindOf(context))
    // Noticing a change encodes the session, and a client chooses how many nested fields there are.
    const hasChanged = isNestedField(context) ? () => false : noticeChanges(request)
    noteAdmission(context, { auth, request, caller, judge, hasChanged })
    return true
  } catch (error) {
    throw forCall(context, error)
  }
}

/** Enforces the decorators inside Nest's pipeline, where a controller's filters can see a refusal. */
export class Enforcer implements CanActivate, NestInterceptor {
  readonly #app: EnforcingApp | undefined

  constructor(app?: EnforcingApp) {
    this.#app = app
  }

  canActivate(context: ExecutionContext): boolean | Promise<boolean> {
    if (judged.has(context)) return true
    const connection = GatewayConnection.ofCall(context)
    // The fallback judges the query that leads to a field, and not the field.
    const fallback = isNestedField(context) ? undefined : (this.#app ?? connection?.host)?.fallback
    const guards = guardsOfHandler(context.getClass(), context.getHandler(), fallback)
    const judge = async () => admitCall(context, await callerOf(context, this.#app?.serving), allOf(guards))
    if (guards.length === 0) return true
    judged.add(context)
    return connection ? connection.inTurn(judge) : judge()
  }

  /** Judges a call again if it has changed since its guards ran, or if a socket's message is being retried. */
  intercept(context: ExecutionContext, next: CallHandler<unknown>): Observable<unknown> {
    const first = interceptors.get(context)
    if (first === undefined) interceptors.set(context, this)
    const proceed = () => ((first ?? this) === this ? this.#follow(context, next) : next.handle())
    const [admission, refusal] = [admissionOf(context), repeatedRefusal(context)]
    if (admission === undefined) return proceed()
    if (refusal !== undefined) return refusal
    // Each attempt at a message may fail before a watch of its own would check.
    const isRetriedMessage = first === this && context.getType() === 'ws'
    if (!isRetriedMessage && !isStale(admission)) return proceed()
    const onRefusal = (error: unknown): void => {
      noteRefusal(context, error)
      // As after a watch, the client must come back unless it has only lost a right.
      if (!isLostRight((error as Error | undefined)?.cause)) GatewayConnection.ofCall(context)?.reconnectOnceTold()
    }
    return from(admitCall(context, admission.caller, admission.judge)).pipe(
      tap({ error: onRefusal }),
      mergeMap(proceed),
    )
  }

  /** Watches what stays open, and translates what a handler's own call throws, such as the 503 of `login()`. */
  #follow(context: ExecutionContext, next: CallHandler<unknown>): Observable<unknown> {
    const admission = admissionOf(context)
    const options = (this.#app?.serving ?? GatewayConnection.ofCall(context)?.host)?.watchOptions
    const results = admission
      ? watchedResults(next.handle(), context, admission, options).pipe(finalize(() => reportLostChange(admission)))
      : next.handle()
    return results.pipe(catchError((error: unknown) => throwError(() => forCall(context, error))))
  }
}

const attached = new WeakSet<Type>()

/** Makes a class's guards hold where Nest runs no global guard, and refuse if the module is missing. */
export function attachEnforcer(type: Type): void {
  // If a decorator has returned a proxy, Nest 12 reads the metadata of that, and Nest 11 that of the class behind it.
  for (const each of [type, (type.prototype as object).constructor as Type]) {
    if (attached.has(each)) continue
    attached.add(each)
    // It knows no app, since tests build many apps from the same classes. A subclass also inherits its parent's, and
    // meeting one enforcer twice would look like a retry.
    const classEnforcer = new Enforcer()
    UseGuards(classEnforcer)(each)
    UseInterceptors(classEnforcer)(each)
  }
}
