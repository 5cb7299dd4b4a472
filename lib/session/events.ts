import type { FastifyRequest } from 'fastify'
import type { SessionRecord } from '../../types/store.js'
import { announce, isAudited } from '../reporting/audit.js'
import type { WriteOptions } from './records/plan.js'

// Turns what the store has confirmed into audit events.

export function announceLogout({ user, id }: SessionRecord, request: FastifyRequest): void {
  if (user !== null) announce({ type: 'logout', user, sessionId: id, request })
}

/** With a request, it was `toAuth` that ended the session. Without one, it was `app.sessions`. */
export function announceRevoke({ user, id }: SessionRecord, request?: FastifyRequest): void {
  if (user !== null) announce({ type: 'revoke', by: request ? 'toAuth' : 'sessions', user, sessionId: id, request })
}

/** `old` is the record that the write has replaced, if there was one. A change of user is a logout and then a login. */
export function announceWrite(
  write: WriteOptions,
  old: SessionRecord | undefined,
  { user, id }: SessionRecord,
  request: FastifyRequest,
): void {
  if (!isAudited()) return
  if (old !== undefined && old.user !== user) announceLogout(old, request)
  const by = write.login ? 'login' : write.confirm ? 'confirm' : old?.user === user ? undefined : 'assignment'
  if (user !== null && by !== undefined) announce({ type: 'login', by, user, sessionId: id, request })
}
