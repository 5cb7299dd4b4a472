import type { ExecutionContext } from '@nestjs/common'
import type { FastifyRequest } from 'fastify'
import type { AdmittedCall, Caller } from '../adapters/caller.js'
import { areSame, contentsOf, sessionUser } from '../guards/rules/answers.js'
import { errors, unauthorized } from '../reporting/errors.js'
import type { Given, JointGuard, Proofs } from './all-of.js'
import { forCall } from './exceptions.js'
import type { AnyGuard } from './marks.js'

// Carries what our guard has found to our interceptor, and to a handler's parameters. Nest gives each of the three a
// context of its own.

export interface HandlerAdmission extends AdmittedCall<Proofs> {
  readonly caller: Caller
  readonly judge: JointGuard
  /** Says whether the auth object or the session has changed since, as in a later Nest guard. */
  readonly hasChanged: () => boolean
}

interface Findings {
  readonly byHandler: Map<object, HandlerAdmission>
  readonly proofs: Map<AnyGuard, Given>
}

const findings = new WeakMap<object, Findings>()

/**
 * Returns an object that all three contexts share: a request, a resolver's `info`, or a socket. A socket's messages share
 * their findings, so a message that waits in an interceptor may get those of a later message from the same client.
 */
const keyOf = (context: ExecutionContext): object =>
  context.getArgs<object[]>().at(context.getType<string>() === 'graphql' ? -1 : 0) as object

export function noteAdmission(context: ExecutionContext, admission: HandlerAdmission): void {
  const found: Findings = findings.get(keyOf(context)) ?? { byHandler: new Map(), proofs: new Map() }
  findings.set(keyOf(context), found)
  found.byHandler.set(context.getHandler(), admission)
  for (const [guard, given] of admission.auth) found.proofs.set(guard, given)
}

export const admissionOf = (context: ExecutionContext): HandlerAdmission | undefined =>
  findings.get(keyOf(context))?.byHandler.get(context.getHandler())

function givenBy(decorator: string, guard: AnyGuard, context: ExecutionContext): Given {
  const given = findings.get(keyOf(context))?.proofs.get(guard)
  if (given === undefined)
    throw new errors.InvalidUse(`@${decorator}() is on a method for which Nest has run no guards`)
  if (given.isOutdated()) throw forCall(context, unauthorized('missing'))
  return given
}

export const provedAuth = (guard: AnyGuard, context: ExecutionContext): unknown =>
  givenBy('AuthOf', guard, context).auth

export const loadedValue = (guard: AnyGuard, context: ExecutionContext): unknown =>
  givenBy('Loaded', guard, context).value

/** Says whether a call must be judged again. As ahead of a Fastify handler, synchronous predicates are asked anew for that. */
export function isStale({ judge, request, hasChanged }: HandlerAdmission): boolean {
  try {
    return hasChanged() || !judge.allows(request)
  } catch {
    return true
  }
}

/** Returns the `hasChanged` of a request that has just been admitted. */
export function noticeChanges(request: FastifyRequest): () => boolean {
  const describe = (): unknown[] => [request.auth, sessionUser(request), ...contentsOf(request.auth ?? {}, request)]
  const admitted = describe()
  return () => !areSame(admitted, describe())
}
