import type { SessionRecord } from '../../../types/store.js'

// A record has no field that says "this was a login", so its times must tell. A login, a confirmation or a change of user
// restarts the session's lifetime, which sets `startedAt` to the time of that write.

/** Says whether the write that made this record was a login. Another write in the same millisecond counts as one too. */
export const wasWrittenByLogin = (record: SessionRecord): boolean => record.startedAt === record.updatedAt

/** Says whether the secret was last rotated by a login, whatever has been written since. */
export const wasRotatedByLogin = (record: SessionRecord): boolean => record.startedAt === record.retiredAt

/** Returns the `startedAt` for a rotation at `now` that is no login, so that {@link wasRotatedByLogin} is false of it. */
export const startBeforeRotation = (old: SessionRecord, now: number): number => Math.min(old.startedAt, now - 1)
