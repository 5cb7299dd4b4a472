import t from 'tap'
import { cookieOf, MINUTE, sessionApp } from '../../../support/app.js'

const DRAFT = 'é'.repeat(5000)

/** Stores a session of 10 KB, and opens it in an app whose limit is far lower. */
async function overLimit(t, options) {
  const { store, start } = await sessionApp(t)
  const cookie = await start({ username: 'member', draft: DRAFT, step: 1 })
  return { cookie, ...(await sessionApp(t, { store, maxSize: 1024, ...options })) }
}

t.test('a session over a lowered maxSize is extended while it is in use', async t => {
  for (const options of [{}, { create: () => ({ addedSince: [] }) }]) {
    const { app, cookie, now, read } = await overLimit(t, options)
    for (let visit = 0; visit < 5; visit++) {
      now.advance(20 * MINUTE)
      t.equal((await read(cookie)).username, 'member')
    }
    t.strictSame(app.logs, [])
  }
})

t.test('it takes every write that does not grow it, counted in bytes', async t => {
  const { cookie, run, read } = await overLimit(t)
  const write = async fields => (await run(cookie, ({ auth }) => void Object.assign(auth, fields))).statusCode
  t.strictSame([await write({ step: 2 }), await write({ step: 10 })], [200, 500])
  t.equal(await write({ draft: `${DRAFT.slice(1)}€` }), 500, 'as many characters, and one byte more')
  t.strictSame([await write({ draft: DRAFT.slice(100) }), await write({ draft: DRAFT })], [200, 500])
  let latest = cookie
  for (const call of [session => session.update(data => data.step++), s => s.regenerate(), s => s.confirm()]) {
    const response = await run(latest, ({ session }) => call(session).then(() => 'done'))
    t.equal(response.statusCode, 200)
    latest = cookieOf(response) ?? latest
  }
  t.strictSame(await read(latest), { username: 'member', draft: DRAFT.slice(100), step: 3 })
})

t.test('after a conflict, growth is measured from what the other request stored', async t => {
  const { cookie, run, hold, read } = await overLimit(t)
  const sameSize = await hold(cookie, ({ auth }) => void (auth.step = 2))
  const putsBack = await hold(cookie, ({ auth }) => void (auth.draft = DRAFT.replace('é', 'è')))
  await run(cookie, ({ auth }) => void (auth.draft = DRAFT.slice(100)))
  t.equal((await sameSize()).statusCode, 200)
  t.equal((await putsBack()).json().code, 'AUTH_SESSION_TOO_LARGE')
  t.strictSame(await read(cookie), { username: 'member', draft: DRAFT.slice(100), step: 2 })
})
