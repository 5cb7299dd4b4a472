import { deepStrictEqual } from 'node:assert'
import { readFileSync } from 'node:fs'
import { storeConformance } from 'fastify-auth-suite/testing'
import { sessionApp } from './app.js'

export async function conforms(t, store) {
  await Promise.all(storeConformance(() => store).map(({ name, run }) => t.resolves(run(), name)))
}

export const fixture = name => readFileSync(new URL(`../fixtures/format-1/${name}`, import.meta.url), 'utf8')

/** What every sample under fixtures/format-1 holds. Those files were written by a release, and never change. */
export const SAMPLE = {
  username: 'mem\0ber "🍪" \ud800',
  cart: [{ id: 1, added: new Date(0) }],
  tags: new Set(['a']),
  prices: new Map([['tea', 10n]]),
  bytes: [Buffer.from('hi'), new Uint8Array([1])],
  $odd: [undefined, -0],
}
export const sampleOptions = { create: () => ({ deleted: true }) }

/** Asserts that the sample session, which the caller has put in the store, opens whole and can be written. */
export async function opensSample(t, store, name) {
  const { app, read, run } = await sessionApp(t, { store, ...sampleOptions })
  const cookie = JSON.parse(fixture('cookies.json'))[name]
  deepStrictEqual(await read(cookie), SAMPLE)
  if (store.listByUser) t.equal((await app.sessions.list(SAMPLE.username)).length, 1)
  await run(cookie, request => void (request.auth.written = true))
  t.equal((await read(cookie)).written, true)
}
