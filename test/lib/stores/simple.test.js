import expressSession from 'express-session'
import { expressStore, simpleStore } from 'fastify-auth-suite'
import t from 'tap'
import { cookieOf, sessionApp, tick } from '../../support/app.js'
import { conforms, fixture, opensSample } from '../../support/store-checks.js'

function backend(rows, more) {
  return {
    load: id => tick().then(() => JSON.parse(rows.get(id) ?? 'null')),
    save: (id, record) => tick().then(() => rows.set(id, JSON.stringify(record))),
    clear: now => rows.forEach((row, id) => JSON.parse(row).expiresAt <= now && rows.delete(id)),
    ...more,
  }
}

t.test('the store conforms, with and without destroy', async t => {
  const rows = new Map()
  await Promise.all([
    conforms(t, simpleStore(backend(new Map()))),
    conforms(t, simpleStore(backend(rows, { destroy: id => rows.delete(id) }))),
  ])
})

t.test('a session of format 1 opens', async t => {
  const row = fixture('simple.json')
  await opensSample(t, simpleStore(backend(new Map([[JSON.parse(row).id, row]]))), 'simple')
})

t.test('without destroy, logout saves an empty, expired record, and is final', async t => {
  const rows = new Map()
  const { start, run, hold, read } = await sessionApp(t, { store: simpleStore(backend(rows)) })
  const cookie = await start({ username: 'member' })
  const late = await hold(cookie, request => void (request.auth.late = true))
  await run(cookie, request => request.session.destroy())
  await late()
  t.hasStrict(
    [...rows.values()].map(row => JSON.parse(row)),
    [{ data: '{}', user: null, expiresAt: 0 }],
  )
  t.strictSame(await read(cookie), {})
})

t.test("create runs once before the first save, and its object lies under the request's changes", async t => {
  const rows = new Map()
  const created = []
  let first = { plan: 'free', theme: 'light', since: new Date(0) }
  const create = async id => (created.push(rows.has(id)), first)
  const { run, read } = await sessionApp(t, {
    store: simpleStore(backend(rows, { create })),
    create: () => ({ plan: 'none' }),
  })
  await run()
  t.strictSame(created, [], 'not for a read')
  const cookie = cookieOf(await run(undefined, request => void (request.auth.theme = 'dark')))
  await run(cookie, request => void (request.auth.more = true))
  t.strictSame(
    [await read(cookie), created],
    [{ plan: 'free', theme: 'dark', since: new Date(0), more: true }, [false]],
  )

  first = { username: 'admin' }
  const response = await run(undefined, request => void (request.auth.theme = 'dark'))
  t.match(response.json(), { statusCode: 500, message: /may not return a user/ })
  t.strictSame([cookieOf(response), rows.size], [undefined, 1])
})

t.test('app.sessions says that it cannot list, and can still revoke one', async t => {
  const { app, start } = await sessionApp(t, { store: simpleStore(backend(new Map())) })
  const cookie = await start({ username: 'member' })
  for (const method of ['list', 'revokeAll'])
    await t.rejects(app.sessions[method]('member'), { code: 'AUTH_STORE_CANNOT_LIST' })
  t.equal(await app.sessions.revoke('member', cookie.slice(4, 26)), true)
})

t.test("expressStore follows express-session's contract", async t => {
  await conforms(t, expressStore(new expressSession.MemoryStore()))
  const failing = code =>
    expressStore({ get: (_id, done) => done(Object.assign(new Error(code), { code })), set() {}, destroy() {} })
  t.equal(await failing('ENOENT').load('id'), undefined)
  await t.rejects(failing('EIO').load('id'), /EIO/)
  t.throws(() => expressStore({}), /express-session store/)
  t.throws(() => simpleStore({ load() {} }), /load, save, clear/)
})

t.test('a logout holds while it waits behind a save that hangs', async t => {
  const hanging = backend(new Map())
  const { start, run, read } = await sessionApp(t, { store: simpleStore(hanging), storeTimeout: '1s' })
  const cookie = await start({ username: 'member' })
  hanging.save = () => new Promise(() => {})
  await run(cookie, request => void (request.auth.seen = true))
  await run(cookie, request => request.session.destroy())
  t.strictSame(await read(cookie), {})
})

t.test('expressStore warns once if its store keeps only the fields that it knows', async t => {
  const rows = new Map()
  const store = expressStore({
    set: (id, { cookie }, done) => (rows.set(id, { cookie }), done()),
    get: (id, done) => done(null, rows.get(id)),
    destroy() {},
  })
  const { app, start, read } = await sessionApp(t, { store })
  const cookie = await start({ username: 'member' })
  t.strictSame([await read(cookie), await read(cookie), app.logs.length], [{}, {}, 1])
  t.match(app.logs[0], /expressStore.*record/)
})
