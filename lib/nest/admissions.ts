import type { ExecutionContext } from '@nestjs/common'
import type { AdmittedCall, Caller, Judge } from '../adapters/caller.js'
import { errors } from '../reporting/errors.js'
import type { Proofs } from './all-of.js'
import type { AnyGuard } from './marks.js'

// Carries what our guard has found to our interceptor, and to `@AuthOf`. Nest gives each of the three a context of its own.

export interface HandlerAdmission extends AdmittedCall<Proofs> {
  readonly caller: Caller
  readonly judge: Judge<Proofs>
}

interface Findings {
  readonly byHandler: Map<object, HandlerAdmission>
  readonly proofs: Map<AnyGuard, unknown>
}

const findings = new WeakMap<object, Findings>()

/**
 * Returns an object that all three contexts share: a request, a resolver's `info`, or a socket. A socket's messages share
 * their findings, but each message replaces those of its own guards before it reads them.
 */
const keyOf = (context: ExecutionContext): object =>
  context.getArgs<object[]>().at(context.getType<string>() === 'graphql' ? -1 : 0) as object

export function noteAdmission(context: ExecutionContext, admission: HandlerAdmission): void {
  const found: Findings = findings.get(keyOf(context)) ?? { byHandler: new Map(), proofs: new Map() }
  findings.set(keyOf(context), found)
  found.byHandler.set(context.getHandler(), admission)
  for (const [guard, auth] of admission.auth) found.proofs.set(guard, auth)
}

export const admissionOf = (context: ExecutionContext): HandlerAdmission | undefined =>
  findings.get(keyOf(context))?.byHandler.get(context.getHandler())

export function provedAuth(guard: AnyGuard, context: ExecutionContext): unknown {
  const proofs = findings.get(keyOf(context))?.proofs
  if (!proofs?.has(guard)) throw new errors.InvalidUse('@AuthOf() is on a method for which Nest has run no guards')
  return proofs.get(guard)
}
