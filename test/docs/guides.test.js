import { execFileSync } from 'node:child_process'
import { channel, subscribe, unsubscribe } from 'node:diagnostics_channel'
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { transformSync } from 'esbuild'
import { basicAuth, guard, hashPassword } from 'fastify-auth-suite'
import t from 'tap'
import { admin, basic, cookieOf, createApp, loggedIn, sessionApp, setCookies } from '../support/app.js'
import { blockOf, blocksOf, runBlock } from '../support/markdown.js'
import { ROOT, scratchFolder, startProcess } from '../support/processes.js'
import { secret } from '../support/tokens.js'

/** Starts a whole program of the manual. Returns a function that runs a shell command against it. */
async function start(t, name, text) {
  const file = join(ROOT, '.tap/recipes', name)
  mkdirSync(join(file, '..'), { recursive: true })
  writeFileSync(file, text)
  t.teardown(() => rmSync(file))
  const options = { env: { PORT: '0', TOKEN_SECRET: secret }, ready: /127\.0\.0\.1:\d+/ }
  const { match } = await startProcess(t, process.execPath, ['--import', 'tsx', file], options)
  const cwd = scratchFolder(t)
  return command =>
    execFileSync('sh', ['-c', command.replaceAll('127.0.0.1:3000', match[0])], { cwd, encoding: 'utf8', stdio: 'pipe' })
}

t.test("the program in plain JavaScript answers the README's commands", async t => {
  const { code } = transformSync(blockOf('README.md', 'Fastify()'), { loader: 'ts' })
  const program = code.replace(/^const loggedIn.*\nconst admin.*\n/m, blocksOf('docs/javascript.md', 'js')[0])
  t.not(program, code)
  const run = await start(t, 'plain.mjs', program)
  const steps = [...blocksOf('README.md', 'console')[0].matchAll(/^\$ (.*)\n(.*)/gm)]
  t.equal(steps.length, 6)
  for (const [, command, output] of steps) t.equal(run(command), output)
})

t.test('the program with tokens only leads from a password to a guarded route', async t => {
  const run = await start(t, 'tokens.mts', blockOf('docs/jwt.md', 'Fastify()'))
  const [commands] = blocksOf('docs/jwt.md', 'sh')
  t.equal(run(commands), '{"hello":"member"}')
  t.match(run(commands.replace('"secret"', '"wrong"')), 'AUTH_UNAUTHORIZED')
  t.match(run(commands.replace('/me', '/notes -X DELETE')), 'AUTH_INSUFFICIENT_SCOPE')
})

t.test('the test of a guarded route passes as printed, and fails if the guard is missing', async t => {
  const appWith = async preHandler =>
    (await sessionApp(t, { setUp: app => app.get('/admin', { preHandler }, () => 'ok') })).app
  await t.resolves(runBlock('docs/testing.md', 'statusFor', { app: await appWith(admin) }))
  await t.rejects(runBlock('docs/testing.md', 'statusFor', { app: await appWith(loggedIn) }))
})

t.test('a route with an optional login greets users, and serves strangers, in an outage too', async t => {
  const setUp = app => runBlock('docs/guards.md', 'showAdminLink', { app, loggedIn, admin })
  const { app, start, store } = await sessionApp(t, { setUp })
  const greet = async headers => Object.values((await app.inject({ url: '/welcome', headers })).json())
  const cookie = await start({ username: 'boss', admin: true })
  t.strictSame(
    [await greet(), await greet({ cookie })],
    [
      ['Hello, stranger', false],
      ['Hello, boss', true],
    ],
  )
  store.before.load = () => Promise.reject(new Error('down'))
  t.strictSame(await greet({ cookie }), ['Hello, stranger', false])
})

t.test("static files outside the session's scope are served without it", async t => {
  const [app, publicFolder] = [createApp(t), scratchFolder(t)]
  writeFileSync(join(publicFolder, 'a.css'), 'p {}')
  await runBlock('docs/sessions.md', 'fastifyStatic', { app, publicFolder, loggedIn })
  const hasSession = []
  app.addHook('onSend', async request => void hasSession.push(request.session !== undefined))
  t.strictSame([(await app.inject('/assets/a.css')).body, (await app.inject('/me')).statusCode], ['p {}', 401])
  t.strictSame(hasSession, [false, true])
})

t.test("a staging password covers every path, and leaves the site's own login alone", async t => {
  const process = { env: { STAGING_HASH: await hashPassword('shared') } }
  const { app, run } = await sessionApp(t, {
    before: app => runBlock('docs/basic.md', 'STAGING_HASH', { app, process }),
    setUp: app => app.get('/health', () => 'ok'),
  })
  const authorization = basic('anyone', 'shared')
  const cookie = cookieOf(
    await run(undefined, ({ session }) => session.login({ username: 'member' }), { headers: { authorization } }),
  )
  async function ask(url, headers) {
    const response = await app.inject({ url, headers })
    return response.headers['www-authenticate'] ?? (response.statusCode === 200 ? response.body : response.statusCode)
  }
  const refused = [
    ask('/me'),
    ask('/no-such-page'),
    ask('/me', { cookie }),
    ask('/me', { cookie, authorization: basic('a', 'b') }),
  ]
  t.strictSame(await Promise.all(refused), Array(4).fill('Basic realm="Staging"'))
  t.equal(await ask('/health'), 'ok')
  const fromLink = { authorization, cookie, 'sec-fetch-site': 'cross-site' }
  t.strictSame(await Promise.all([ask('/me', { authorization }), ask('/me', fromLink)]), [401, 'member'])
})

t.test("a page's own fetch gets no Basic challenge, and a navigation does", async t => {
  const app = createApp(t)
  await app.register(basicAuth, { authenticate: () => false })
  await runBlock('docs/basic.md', 'sec-fetch-dest', { app })
  guard(() => true)
    .protect(app)
    .get('/', () => 'secret')
  const ask = async dest => {
    const { statusCode, headers } = await app.inject({ url: '/', headers: { 'sec-fetch-dest': dest } })
    return [statusCode, 'www-authenticate' in headers]
  }
  t.strictSame(
    [await ask('empty'), await ask('document')],
    [
      [401, false],
      [401, true],
    ],
  )
})

t.test('the login form takes a browser back to the page that it asked for, and remembers it on request', async t => {
  const setUp = app =>
    runBlock('docs/browsers.md', 'formBody', { app, checkPassword: async ({ body }) => body.username })
  const { app } = await sessionApp(t, { setUp })
  const { location } = (await app.inject({ url: '/me?a=1', headers: { accept: 'text/html' } })).headers
  const [, next] = /name="next" value="(.*?)"/.exec((await app.inject(location)).body)
  const body = String(new URLSearchParams({ next, username: 'member', remember: 'on' }))
  const response = await app.inject({
    method: 'POST',
    url: '/login',
    body,
    headers: { 'content-type': 'application/x-www-form-urlencoded' },
  })
  t.strictSame([response.headers.location, response.cookies[0].maxAge], ['/me?a=1', 30 * 24 * 3600])
})

t.test('behind a proxy that strips a prefix, the login page, the cookie and the way back all have it', async t => {
  const app = createApp(t)
  await runBlock('docs/deployment.md', '/shop', { app, checkPassword: async () => 'member' })
  app.get('/me', { preHandler: loggedIn }, () => 'ok')
  t.equal(
    (await app.inject({ url: '/me', headers: { accept: 'text/html' } })).headers.location,
    '/shop/login?next=%2Fme',
  )
  const logIn = next => app.inject({ method: 'POST', url: '/login', body: { next } })
  const response = await logIn('/me')
  t.strictSame([response.headers.location, (await logIn('//other.example')).headers.location], ['/shop/me', '/shop/'])
  t.match(setCookies(response)[0], /^__Secure-shop=.*Path=\/shop;/)
})

/** Runs a block that subscribes to the audit events, and unsubscribes it when the test ends. */
async function runSubscriber(t, text, given) {
  const events = channel('fastify-auth-suite')
  const anchor = () => {}
  subscribe(events.name, anchor)
  const spy = t.capture(events, 'subscribe', events.subscribe)
  await runBlock('docs/audit.md', text, given)
  const listeners = [anchor, ...spy().map(({ args }) => args[0])]
  t.teardown(() => listeners.forEach(listener => unsubscribe(events.name, listener)))
}

t.test('the audit recipes log and count a login that races, a refusal and a revocation', async t => {
  const lines = []
  const fastify = { logger: { stream: { write: line => lines.push(line) } } }
  async function setUp(app) {
    await runSubscriber(t, 'audit: event', { app })
    await runSubscriber(t, 'auth_events_total', { app, admin })
  }
  const { app, start } = await sessionApp(t, { fastify, setUp, slow: true })
  const [boss, member] = await Promise.all([start({ username: 'boss', admin: true }), start({ username: 'member' })])
  await app.inject({ url: '/metrics', headers: { cookie: member } })
  await Promise.all([app.sessions.revokeAll('member'), app.sessions.revokeAll('member')])
  t.strictSame((await app.inject({ url: '/metrics', headers: { cookie: boss } })).body.split('\n'), [
    'auth_events_total{type="login",code=""} 2',
    'auth_events_total{type="refused",code="AUTH_FORBIDDEN"} 1',
    'auth_events_total{type="revoke",code=""} 1',
    '',
  ])
  const logged = lines.map(line => JSON.parse(line).audit).filter(Boolean)
  t.strictSame(logged.map(({ type, user }) => `${type} ${user}`).sort(), [
    'login boss',
    'login member',
    'refused member',
    'revoke member',
  ])
  t.notMatch(lines.join(), member.slice(-43))
})

t.test('the recipe that logs events survives a request whose socket has gone', async t => {
  async function setUp(app) {
    await runSubscriber(t, 'audit: event', { app })
    // Node does this when a pipeline that reads the request fails.
    app.get('/upload', request => ((request.raw.socket = null), loggedIn.require(request)))
  }
  const { app } = await sessionApp(t, { setUp, fastify: { trustProxy: true } })
  t.equal((await app.inject('/upload')).statusCode, 401)
})
