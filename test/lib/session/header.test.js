import t from 'tap'
import { createApp, listen, loggedIn, MINUTE, sessionApp, setCookies } from '../../support/app.js'
import { needsChromium, startBrowser } from '../../support/browser.js'
import { runBlock } from '../../support/markdown.js'
import { findProgram, needs } from '../../support/needs.js'
import { onEveryStore } from '../../support/stores.js'
import { runProcess } from '../../support/processes.js'

const header = 'session-token'
const logIn =
  (username, via = 'header') =>
  request =>
    request.session.login({ username }, { via })

async function site(t, options) {
  const suite = await sessionApp(t, { header: 'Session-Token', ...options })
  const send = (token, action, { headers, ...more } = {}) =>
    suite.run(undefined, action, { headers: { [header]: token, ...headers }, ...more })
  const who = async (token, more) => (await send(token, request => request.auth.username ?? 'nobody', more)).body
  return { ...suite, send, who, newToken: async name => (await suite.run(undefined, logIn(name))).headers[header] }
}

onEveryStore(t, async (t, store) => {
  const { run, send, who, now } = await site(t, { store })
  const responses = [await run(undefined, logIn('member'))]
  const token = () => responses.findLast(response => response.headers[header]).headers[header]
  for (const action of [
    ({ session }) => session.regenerate(),
    ({ session }) => session.confirm(),
    ({ session }) => session.login({ username: 'member' }),
  ]) {
    const old = token()
    responses.push(await send(old, action))
    t.strictSame(
      [await who(old), await who(token())],
      ['nobody', 'member'],
      'a new secret comes the way that the request came',
    )
  }
  for (const minutes of [20, 20]) {
    now.advance(minutes * MINUTE)
    const response = await send(token(), ({ auth }) => auth.username)
    t.strictSame(
      [response.body, response.headers[header], setCookies(response)],
      ['member', undefined, []],
      'an extension sends nothing',
    )
  }
  responses.push(await send(token(), ({ session }) => session.destroy()))
  t.strictSame([responses.at(-1).headers[header], await who(token())], ['', 'nobody'])
  for (const response of responses)
    t.strictSame([setCookies(response), response.headers['cache-control']], [[], 'no-store'])
})

t.test('a response that carries the header is never cacheable, and a failed one carries none', async t => {
  const { run, store } = await site(t)
  const shared = { 'cache-control': 'public, max-age=60' }
  for (const respond of [
    reply => reply.headers(shared).send(),
    () => new Response('', { headers: shared }),
    reply => void reply.hijack().raw.writeHead(200, shared).end(),
  ]) {
    const { headers } = await run(undefined, (request, reply) => logIn('member')(request).then(() => respond(reply)))
    t.match(headers, { [header]: /^[\w-]{22}\.[\w-]{43}$/, 'cache-control': /^no-store$/ })
  }
  store.before.save = () => Promise.reject(new Error('down'))
  const failed = await run(undefined, request => logIn('member')(request).then(() => void (request.auth.more = true)))
  t.strictSame([failed.statusCode, failed.headers[header]], [503, undefined])
})

t.test("no request gets the secret of a cookie's session into the header", async t => {
  const { start, run, read, who, send, now, newToken } = await site(t)
  for (const fields of [{ username: 'member', card: 1 }, { card: 1 }]) {
    const cookie = await start(fields)
    now.advance(2 * MINUTE)
    const response = await run(cookie, async request => {
      request.auth.seen = true
      await logIn('member')(request)
    })
    const token = response.headers[header]
    t.not(token.slice(0, 22), cookie.slice(4, 26))
    t.strictSame(
      [setCookies(response), await read(cookie)],
      [[], { ...fields, seen: true }],
      "the cookie's session is left alone",
    )
    t.strictSame((await send(token, request => request.auth)).json(), { username: 'member' })
    const rotated = await send('junk', ({ session }) => session.regenerate(), { headers: { cookie } })
    t.strictSame([rotated.headers[header], setCookies(rotated)], [undefined, []])
  }
  const [cookie, token] = [await start({ username: 'member' }), await newToken('member')]
  t.strictSame(
    [await who(cookie.slice(4)), await read(`sid=${token}`)],
    ['nobody', {}],
    'each secret opens only by its own way',
  )
})

t.test('with both credentials the header decides, and it needs no cross-site check', async t => {
  const { start, who, send, run, newToken } = await site(t)
  const [cookie, token] = [await start({ username: 'browser' }), await newToken('app')]
  t.strictSame(
    [
      await who(token, { headers: { cookie } }),
      await who('junk', { headers: { cookie } }),
      await who('', { headers: { cookie } }),
    ],
    ['app', 'nobody', 'browser'],
  )
  const foreign = { method: 'POST', headers: { cookie, 'sec-fetch-site': 'cross-site' } }
  t.strictSame(
    [await who(token, foreign), await who('junk', foreign), (await send('', undefined, foreign)).statusCode],
    ['app', 'nobody', 403],
  )
  const forged = await send('junk', logIn('other', 'cookie'), foreign)
  t.strictSame([forged.statusCode, setCookies(forged)], [500, []], 'such a request never sets a cookie')
  t.equal(
    (await run(undefined, logIn('a'), { method: 'POST', headers: { ...foreign.headers, authorization: 'Bearer a' } }))
      .statusCode,
    409,
  )
})

t.test('a login into the header cannot outrun the end of the cookie session that it came from', async t => {
  const { start, hold, run } = await site(t)
  const cookie = await start({ pending: 'member' })
  const late = await hold(cookie, request => logIn(request.auth.pending)(request))
  await run(cookie, ({ session }) => session.destroy())
  t.equal((await late()).statusCode, 409)
})

t.test('misuse of header sessions names the fix', async t => {
  t.match((await (await sessionApp(t)).run(undefined, logIn('a'))).json().message, /needs the session's option header/)
  t.match((await (await site(t)).run(undefined, logIn('a', 'body'))).json().message, /'cookie' or 'header'/)
  for (const header of ['Cookie', 'authorization', 'sec-fetch-site', 'a b'])
    await t.rejects(sessionApp(t, { header }), /"header" must be/)
})

t.test(
  'a browser and curl are served side by side, and revokeAll ends both',
  { ...needsChromium(), ...needs({ curl: findProgram('curl') }) },
  async t => {
    const app = createApp(t)
    await runBlock('docs/sessions.md', "via: 'header'", { app, checkPassword: async () => 'member' })
    app.post('/login', logIn('member', 'cookie'))
    app.get('/me', { preHandler: loggedIn }, request => request.auth.username)
    const url = await listen(app)
    const curl = async (...args) => (await runProcess('curl', ['-s', '--noproxy', '*', ...args])).stdout
    const [line] = /^session-token: .*/m.exec(await curl('-i', '-X', 'POST', `${url}/api/login`))
    const page = await (await startBrowser(t)).newPage()
    await page.goto(`${url}/me`)
    const post = path =>
      page.evaluate(
        path => fetch(path, { method: 'POST' }).then(response => response.headers.get('session-token')),
        path,
      )
    t.equal(await post('/login'), null)
    const [{ value }] = await page.context().cookies()
    t.not((await post('/api/login')).slice(0, 22), value.slice(0, 22), "script gets another session, not the cookie's")
    const both = async () => [
      await page.evaluate("fetch('/me').then(response => response.text())"),
      await curl('-H', line, `${url}/me`),
    ]
    t.strictSame(await both(), ['member', 'member'])
    t.equal(await app.sessions.revokeAll('member'), 3)
    t.match(await both(), [/AUTH_UNAUTHORIZED/, /AUTH_UNAUTHORIZED/])
  },
)

t.test('a response with the credential loses the headers that a CDN obeys first', async t => {
  const { run } = await sessionApp(t, { header: 'session-token' })
  const { headers } = await run(undefined, async ({ session }, reply) => {
    await session.login({ username: 'member' }, { via: 'header' })
    reply.raw.setHeader('Surrogate-Control', 'max-age=600')
    reply.headers({ 'CDN-Cache-Control': 'max-age=600', 'vercel-cdn-cache-control': 'max-age=600' })
  })
  t.strictSame(
    Object.entries(headers).filter(([name]) => name.endsWith('control')),
    [['cache-control', 'no-store']],
  )
})

t.test('a login into the header leaves no Set-Cookie, not even an empty list', async t => {
  const { start, run, now } = await sessionApp(t, { header: 'session-token' })
  const cookie = await start({ username: 'member' })
  now.advance(120_000)
  const logIn = ({ session }) => session.save().then(() => session.login({ username: 'a' }, { via: 'header' }))
  for (const sent of [undefined, cookie]) t.notOk('set-cookie' in (await run(sent, logIn)).headers)
})
