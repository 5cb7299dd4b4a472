import { basicAuth } from 'fastify-auth-suite'
import t from 'tap'
import {
  admin,
  basic,
  challenges,
  cookieOf,
  createApp,
  listen,
  loggedIn,
  refusesToBoot,
  sessionApp,
  setCookies,
} from '../support/app.js'
import { findProgram, needs, rfcVectors } from '../support/needs.js'
import { runProcess } from '../support/processes.js'

const authenticate = (_username, password) => password === 'right'

async function basicApp(t, options) {
  const app = createApp(t)
  const calls = []
  await app.register(basicAuth, { authenticate: (...args) => calls.push(args.slice(0, 2)) > 0, ...options })
  app.get('/', { preHandler: loggedIn }, request => request.auth)
  app.get('/open', request => ({ auth: request.auth }))
  return {
    app,
    calls,
    ask: (authorization, url = '/') => app.inject({ url, headers: authorization && { authorization } }),
  }
}

const [vectors, ifVectors] = rfcVectors('rfc7617-basic.json')
t.test("RFC 7617's examples", ifVectors, async t => {
  const { ask, calls } = await basicApp(t)
  for (const { authorization, username, password } of vectors.credentials) {
    t.strictSame((await ask(authorization)).json(), { username })
    t.strictSame(calls.pop(), [username, password])
  }
  for (const { realm, header, charset } of vectors.challenges) {
    t.strictSame(challenges(await (await basicApp(t, { realm })).ask()), [
      charset ? header : `${header}, charset="UTF-8"`,
    ])
  }
})

t.test('credentials are read as clients send them', async t => {
  const { ask, calls } = await basicApp(t)
  const encoded = btoa('a:bc')
  for (const [header, expected] of [
    ...[`basic ${encoded}`, `BASIC    ${encoded}`, `Basic\t${encoded}`, `Basic ${encoded.replaceAll('=', '')}`].map(
      header => [header, ['a', 'bc']],
    ),
    [basic('имя', ' a:b: 密码 🍪 '), ['имя', ' a:b: 密码 🍪 ']],
    [basic('key', ''), ['key', '']],
    [`Basic ${btoa('caf\xe9:123\xa3')}`, ['café', '123£']],
  ]) {
    await ask(header)
    t.strictSame(calls.pop(), expected)
  }
})

t.test('malformed credentials are invalid, with no call to authenticate', async t => {
  const { ask, calls } = await basicApp(t)
  for (const header of [
    'Basic',
    'Basic !!!!',
    `Basic ${btoa('a:b')}x`,
    `Basic ${btoa('a:b')} ${btoa('c:d')}`,
    `Basic ${btoa('a:bc')}=`,
    `Basic ${btoa('no colon')}`,
    basic('a\0', 'b'),
    basic('a', 'b\r\n'),
    basic('a', '\x7f'),
    `Basically ${btoa('a:b')}`,
    'Bearer abc',
  ]) {
    t.equal((await ask(header)).statusCode, 401, header)
    t.strictSame((await ask(header, '/open')).json(), { auth: null })
  }
  t.strictSame(calls, [])
})

t.test('only true from authenticate passes, and a failure is a 503 that logs no password', async t => {
  for (const answer of [false, undefined, 1, 'true', {}, new Error('refused')]) {
    const { ask } = await basicApp(t, { authenticate: async () => answer })
    t.equal((await ask(basic('a', 'b'))).statusCode, 401)
  }
  for (const authenticate of [() => Promise.reject(new Error('down')), () => new Promise(() => {})]) {
    const { app, ask } = await basicApp(t, { authenticate, timeout: '20ms' })
    t.equal((await ask(basic('a', 'hunter2'))).statusCode, 503)
    t.notMatch(app.logs.join(), new RegExp(`hunter2|${btoa('a:hunter2')}`))
  }
})

t.test('the auth object and the challenge can be chosen', async t => {
  const named = await basicApp(t, { usernameProperty: 'login', realm: 'The "back\\room"' })
  t.strictSame((await named.ask(basic('a', 'b'), '/open')).json(), { auth: { login: 'a' } })
  t.strictSame(challenges(await named.ask()), ['Basic realm="The \\"back\\\\room\\"", charset="UTF-8"'])
  const made = await basicApp(t, { create: async (username, request) => ({ username, url: request.url }) })
  t.strictSame((await made.ask(basic('a', 'b'))).json(), { username: 'a', url: '/' })
  t.strictSame(challenges(await made.ask()), ['Basic realm="Login Required", charset="UTF-8"'])
})

t.test('curl -u and curl --anyauth work', needs({ curl: findProgram('curl') }), async t => {
  const { app } = await basicApp(t, { authenticate: (_username, password) => password === 'p:ä ss' })
  const url = await listen(app)
  for (const flags of [[], ['--anyauth']]) {
    t.equal(
      (await runProcess('curl', ['-s', '--noproxy', '*', ...flags, '-u', 'member:p:ä ss', url])).stdout,
      '{"username":"member"}',
    )
  }
})

t.test('bad options fail at boot', async t => {
  await refusesToBoot(t, basicAuth, { validate() {} }, /"validate" is unknown.*authenticate/)
  await refusesToBoot(t, basicAuth, {}, /"authenticate" is required/)
  await refusesToBoot(t, basicAuth, { authenticate, realm: 'a\nb' }, /"realm" must be one line/)
  await refusesToBoot(t, basicAuth, { authenticate, cache: 30 }, /"cache" must be a positive duration/)
  await refusesToBoot(t, basicAuth, { authenticate: (a, b, request) => !!request, cache: '1s' }, /drop request/)
})

t.test('over a session', async t => {
  const { app, run, read, start, store } = await sessionApp(t, {
    async setUp(app) {
      await app.register(basicAuth, { authenticate })
      app.get('/admin', { preHandler: admin }, () => 'ok')
    },
  })
  const as = (username, password = 'right') => ({ headers: { authorization: basic(username, password) } })

  t.test('the name is there for this request only, and other fields still save', async t => {
    t.strictSame([setCookies(await run(undefined, () => {}, as('member'))), store.calls], [[], []])
    const response = await run(
      undefined,
      async ({ auth, session }) => {
        await session.update(data => void (data.count = 1))
        auth.theme = 'dark'
        return { same: auth === session.data, ...auth }
      },
      as('member'),
    )
    t.strictSame(response.json(), { same: true, username: 'member', count: 1, theme: 'dark' })
    t.strictSame(await read(cookieOf(response)), { count: 1, theme: 'dark' })
    t.strictSame(await app.sessions.list('member'), [])
  })

  t.test('login() saves the name, even the same one', async t => {
    const response = await run(undefined, request => request.session.login({ username: 'member' }), as('member'))
    t.strictSame(await read(cookieOf(response)), { username: 'member' })
  })

  t.test('a form login as someone else is saved', async t => {
    const response = await run(undefined, request => void (request.auth.username = 'other'), as('member'))
    t.strictSame(await read(cookieOf(response)), { username: 'other' })
  })

  t.test('wrong credentials unset the name for this request, and log nobody out', async t => {
    const cookie = await start({ username: 'member', cart: [] })
    store.calls.length = 0
    t.strictSame(await read(cookie, as('member', 'wrong')), { cart: [] })
    t.equal((await app.inject({ url: '/me', headers: { cookie, ...as('member', 'wrong').headers } })).statusCode, 401)
    t.equal(store.writes(), 0)
    await run(cookie, request => void request.auth.cart.push('tea'), as('member', 'wrong'))
    t.strictSame(await read(cookie), { username: 'member', cart: ['tea'] })
  })

  t.test("another user's session lends no rights", async t => {
    const cookie = await start({ username: 'admin', admin: true })
    const status = async username =>
      (await app.inject({ url: '/admin', headers: { cookie, ...as(username).headers } })).statusCode
    t.strictSame([await status('admin'), await status('member')], [200, 403])
    t.strictSame(await read(cookie), { username: 'admin', admin: true })
  })

  t.test('destroy() ends the session and leaves the Basic user', async t => {
    const cookie = await start({ cart: [] })
    const response = await run(cookie, request => request.session.destroy().then(() => request.auth), as('member'))
    t.strictSame([response.json(), cookieOf(response)], [{ username: 'member' }, 'sid='])
  })
})

t.test('over a class whose username is an accessor, the name is not saved either', async t => {
  class Visitor {
    get username() {
      return this.name
    }
    set username(name) {
      this.name = name
    }
  }
  const { run, read, start } = await sessionApp(t, {
    create: () => new Visitor(),
    setUp: app => app.register(basicAuth, { authenticate }),
  })
  const ask = (cookie, password) =>
    run(cookie, ({ auth }) => ((auth.seen = true), String(auth.username)), {
      headers: { authorization: basic('member', password) },
    })
  const response = await ask(undefined, 'right')
  t.strictSame([response.body, (await read(cookieOf(response))).username], ['member', undefined])
  const cookie = await start({ username: 'member' })
  t.strictSame([(await ask(cookie, 'wrong')).body, (await read(cookie)).username], ['undefined', 'member'])
})
