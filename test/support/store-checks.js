import { deepStrictEqual } from 'node:assert'
import { readFileSync } from 'node:fs'
import { storeConformance } from 'fastify-auth-suite/testing'
import { sessionApp, tick } from './app.js'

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

/** Asserts that `revokeAll` ends this many sessions with few calls at a time, while another user is served. */
export async function revokesMany(t, store, count = 20_000) {
  let [running, most] = [0, 0]
  const destroy = async id => {
    most = Math.max(most, ++running)
    await store.destroy(id)
    running--
  }
  const { app, start, read } = await sessionApp(t, { store: { ...store, destroy }, storeTimeout: '10s' })
  const [first, bystander] = [await start({ username: 'crowded' }), await start({ username: 'bystander' })]
  const record = await store.load(first.slice(4, 26))
  for (let made = 1; made < count; made += 500) {
    const ids = Array.from({ length: Math.min(500, count - made) }, (_, n) => String(made + n).padStart(22, 'x'))
    await Promise.all(ids.map(id => store.create({ ...record, id })))
  }
  let isDone = false
  const revoking = app.sessions.revokeAll('crowded').finally(() => (isDone = true))
  while (most === 0) await tick()
  t.strictSame([await read(bystander), isDone], [{ username: 'bystander' }, false])
  t.strictSame([await revoking, await app.sessions.list('crowded')], [count, []])
  t.ok(most <= 32, `${most} at once`)
}
