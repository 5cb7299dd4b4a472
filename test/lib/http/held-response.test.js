import { createReadStream, statSync } from 'node:fs'
import { join } from 'node:path'
import { PassThrough, Readable, Stream, Writable } from 'node:stream'
import { errorCodes } from 'fastify'
import t from 'tap'
import { latch, listen, MINUTE, sessionApp, until } from '../../support/app.js'
import { needsHandlerTimeout } from '../../support/needs.js'
import { ROOT } from '../../support/processes.js'

const pause = () => new Promise(resolve => setTimeout(resolve, 30))

const failing = stream => (setImmediate(() => stream.emit('error', new Error('ENOENT'))), stream)

const BROKEN = {
  'a missing file': () => createReadStream('no-such-file'),
  'a missing file in a Response': () => new Response(Readable.toWeb(createReadStream('no-such-file'))),
  'a missing file as a web stream': () => Readable.toWeb(createReadStream('no-such-file')),
  'a missing file that a Response wraps': () => new Response(createReadStream('no-such-file')),
  'a missing file that a stream wraps': () => Readable.from(createReadStream('no-such-file')),
  'a missing file that a web stream wraps': () => ReadableStream.from(createReadStream('no-such-file')),
  'a missing file that is wrapped twice': () => Readable.fromWeb(ReadableStream.from(createReadStream('no-such-file'))),
  'a stream of the old kind': () => failing(new Stream()),
}

for (const [name, make] of Object.entries(BROKEN)) {
  t.test(`${name} fails its response and not the process, while the session is saved`, async t => {
    const { start, run, read, now, store } = await sessionApp(t)
    const cookie = await start({ username: 'member' })
    store.before.save = pause
    const write = ({ auth }, reply) => ((auth.count = (auth.count ?? 0) + 1), reply.send(make()))
    t.match((await run(cookie, write)).json(), { statusCode: 500, message: /ENOENT/ })
    t.equal((await read(cookie)).count, 1)
    now.advance(2 * MINUTE)
    t.equal((await run(cookie, (_request, reply) => reply.send(make()))).statusCode, 500, 'or extended')
    t.equal((await run(cookie, ({ auth }) => ((auth.bad = NaN), make()))).json().code, 'AUTH_SESSION_UNSTORABLE')
    store.before.save = () => Promise.reject(new Error('down'))
    t.equal((await run(cookie, write)).statusCode, 503, 'or the stream is discarded')
    await pause()
  })
}

t.test('a failing stream that is discarded in the turn that made it does not end the process', async t => {
  const { app } = await sessionApp(t, {
    setUp: app => app.get('/broken', ({ auth, query }) => ((auth.bad = NaN), BROKEN[query.name]())),
  })
  const url = await listen(app)
  for (const name of Object.keys(BROKEN)) {
    const response = await fetch(`${url}/broken?${new URLSearchParams({ name })}`)
    t.equal((await response.json()).code, 'AUTH_SESSION_UNSTORABLE', name)
  }
  await pause()
})

t.test('a stream that is held arrives whole, with its status and headers', async t => {
  const { app, start, store } = await sessionApp(t, {
    setUp: app => app.get('/held/:n', ({ auth, params }) => ((auth.seen = params.n), bodies[params.n][0]())),
  })
  const chunks = () => Readable.from(Array(100).fill('a'.repeat(1000)), { objectMode: false })
  const bodies = [
    [chunks, 100_000],
    [() => Readable.toWeb(chunks()), 100_000],
    [() => new PassThrough().end(), 0],
    [() => Readable.from([]), 0],
    [() => new Response(chunks(), { status: 201, headers: { 'x-kept': 'yes' } }), 100_000, 201, 'yes'],
    [() => Object.defineProperty(new Response('proxied'), 'statusText', { value: '成功' }), 7],
    [() => new Response(null, { status: 204 }), 0, 204],
  ]
  const [cookie, url] = [await start({ username: 'member' }), await listen(app)]
  store.before.save = pause
  for (const [n, [, length, status = 200, kept = null]] of bodies.entries()) {
    const response = await fetch(`${url}/held/${n}`, { headers: { cookie } })
    t.strictSame(
      [(await response.text()).length, response.status, response.headers.get('x-kept')],
      [length, status, kept],
    )
  }
})

t.test('an event stream that flushes the headers at its first read still does, once the session is saved', async t => {
  for (const wrap of [Readable.from, events => ReadableStream.from(events)]) {
    const gate = latch()
    async function* events(reply) {
      reply.raw.flushHeaders()
      yield await gate.wait().then(() => 'event')
    }
    const { app, store } = await sessionApp(t, {
      setUp: app =>
        app.get('/events', ({ auth, query }, reply) => ((auth.seen = Number(query.n)), wrap(events(reply)))),
    })
    store.before.create = pause
    const url = await listen(app)
    t.equal((await fetch(`${url}/events?n=NaN`)).status, 500, 'but not if it cannot be saved')
    const response = await fetch(`${url}/events?n=1`)
    gate.open()
    t.strictSame([response.headers.getSetCookie().length, await response.text()], [1, 'event'])
  }
})

t.test('handlerTimeout holds while the store hangs', needsHandlerTimeout, async t => {
  const { app, start, now, store } = await sessionApp(t, {
    storeTimeout: '1h',
    setUp(app) {
      const options = { handlerTimeout: 50 }
      app.setErrorHandler(error => (error instanceof errorCodes.FST_ERR_HANDLER_TIMEOUT ? 'timed out' : 'other'))
      app.get('/final', options, ({ auth }) => (auth.seen = 'saved'))
      app.get('/call', options, ({ session }) => session.login({ username: 'member' }))
      app.get('/read', options, () => 'read')
    },
  })
  const cookie = await start({ username: 'member' })
  const gate = latch()
  store.before.save = gate.wait
  now.advance(2 * MINUTE)
  const url = await listen(app)
  const ask = async path => {
    const response = await fetch(url + path, { headers: { cookie } })
    return [await response.text(), response.headers.getSetCookie().length]
  }
  t.strictSame(await ask('/final'), ['timed out', 0])
  t.strictSame(await ask('/call'), ['timed out', 0])
  t.strictSame(await ask('/read'), ['read', 0], 'an extension that hangs fails no request')
  gate.open()
  await pause()
})

const TAPS = {
  'has a data listener': stream => stream.on('data', () => {}),
  'is also piped elsewhere': stream => (stream.pipe(new PassThrough()).resume(), stream),
  'is also piped to a slow place': stream => (
    stream.pipe(new Writable({ write: (_c, _e, done) => setImmediate(done) })),
    stream
  ),
  'is also read in a loop': stream => (setImmediate(() => stream.toArray()), stream),
  'gets a data listener after it was sent': stream => (setImmediate(() => stream.on('data', () => {})), stream),
}

for (const [name, tap] of Object.entries(TAPS)) {
  t.test(`a download that ${name} arrives whole while the session is extended`, async t => {
    const file = join(ROOT, 'package-lock.json')
    const { app, start, store, now } = await sessionApp(t, {
      setUp: app => app.get('/download', () => tap(createReadStream(file, { highWaterMark: 4096 }))),
    })
    const headers = { cookie: await start({ username: 'member' }) }
    store.before.save = pause
    now.advance(2 * MINUTE)
    const response = await fetch(`${await listen(app)}/download`, { headers })
    t.strictSame(
      [(await response.arrayBuffer()).byteLength, response.headers.getSetCookie().length],
      [statSync(file).size, 1],
    )
  })
}

t.test("a held download's source is closed when the client leaves", async t => {
  const source = new PassThrough()
  const { app, start, store } = await sessionApp(t, {
    setUp: app => app.get('/feed', ({ auth }) => ((auth.seen = true), source.write('a'), source)),
  })
  const headers = { cookie: await start({ username: 'member' }) }
  store.before.save = pause
  await (await fetch(`${await listen(app)}/feed`, { headers })).body.cancel()
  await until(() => source.destroyed)
  t.equal(source.writableEnded, false)
})
