import { hash, randomBytes } from 'node:crypto'
import type { SessionStore } from '../dist/index.js'

/** Fills a store with logged-in sessions, one user each, whose secret was just rotated. Gives the bytes of their data. */
export async function fill(store: SessionStore, count: number): Promise<number> {
  let bytes = 0
  for (let n = 0; n < count; n++) {
    const now = Date.now()
    const data = JSON.stringify({ username: `crowd-${n}`, count: 0 })
    bytes += data.length
    await store.create({
      format: 1,
      version: 2,
      user: (JSON.parse(data) as { username: string }).username,
      expiresAt: now + 1_800_000,
      id: randomBytes(16).toString('base64url'),
      name: 'sid',
      secretHash: hash('sha256', `new-${n}`, 'base64url'),
      retiredHashes: hash('sha256', `old-${n}`, 'base64url'),
      retiredAt: now,
      startedAt: now,
      updatedAt: now,
      expiration: null,
      data,
    })
  }
  return bytes
}
