import { setTimeout } from 'node:timers/promises'
import { denyByDefault, loginRedirect } from 'fastify-auth-suite'
import { concat, fromEvent, map, mergeMap, of, retry, tap, timer } from 'rxjs'
import t from 'tap'
import { loggedIn, until } from '../../support/app.js'
import { withReads } from '../adapters/stage.js'
import { onEachRelease } from './releases.js'
import { decorated, nestSite } from './site.js'

const [OPEN, MEMBERS, ADMINS] = [
  [200, 200, 200],
  [401, 200, 200],
  [401, 403, 200],
]
const down = () => Promise.reject(new Error('down'))

await onEachRelease(t, [], (t, nest) => {
  const { Allow, AuthOf, Controller, Get, Post, Public, Req } = nest
  const page = (path, ...more) => [[Get(path), ...more], () => 'page']
  const pages = s =>
    decorated([Controller()], {
      me: [[Get('me')], user => user.username, AuthOf(loggedIn)],
      report: page('report', Allow(s.admin), Public()),
      plain: page('plain'),
      health: page('health', Public()),
      login: [[Post('login'), Public()], request => request.session.login({ username: 'ann' }), Req()],
      visit: [[Post('visit'), Public()], request => void (request.auth.visits = 1), Req()],
    })
  const site = (t, more) => nestSite(t, nest, s => ({ controllers: [pages(s)], ...more?.(s) }))
  async function admits(t, s, expected) {
    for (const [url, statuses] of Object.entries(expected)) t.strictSame(await s.statuses(url), statuses, url)
  }

  t.test("@Loaded installs its guard and passes the row from one query, but never another user's", async t => {
    const asked = []
    const find = async ({ username }, { params }) => (asked.push(params.org), params.org === 'acme' && { username })
    const member = loggedIn.load(find, { otherwise: 404 })
    const canActivate = context =>
      context
        .getArgByIndex(0)
        .session.login({ username: 'other' })
        .then(() => true)
    const orgs = decorated([Controller(), Allow(member)], {
      show: [[Get('show/:org')], row => row, nest.Loaded(member.named('again'))],
      swap: [[Get('swap/:org'), nest.UseGuards({ canActivate })], row => row, nest.Loaded(member)],
    })
    const lone = decorated([Controller(), Public()], { show: [[Get('lone/:org')], row => row, nest.Loaded(member)] })
    const s = await nestSite(t, nest, () => ({ controllers: [orgs, lone] }))
    t.strictSame([(await s.get('/show/acme', await s.logIn())).json(), asked], [{ username: 'member' }, ['acme']])
    await admits(t, s, { '/lone/acme': MEMBERS, '/lone/zeta': [401, 404, 404], '/swap/acme': [401, 200, 200] })
    t.strictSame((await s.get('/swap/acme', await s.logIn())).json(), { username: 'other' })
    t.throws(() => nest.Loaded(loggedIn), { code: 'AUTH_INVALID_USE', message: /@AuthOf/ })
  })

  t.test('a handler does not run once a later guard or interceptor has changed the user', async t => {
    const CHANGES = {
      nothing: ({ data }) => void (data.visits = 1),
      logout: session => session.destroy(),
      swap: session => session.login({ username: 'member' }),
      revoked: (session, { server }) => server.sessions.revokeAll('root').then(() => session.reload()),
    }
    const change = async context => {
      const request = context.getArgByIndex(0)
      await CHANGES[request.params.change](request.session, request)
    }
    const byGuard = nest.UseGuards({ canActivate: context => change(context).then(() => true) })
    const byInterceptor = nest.UseInterceptors({
      intercept: (context, next) => change(context).then(() => next.handle()),
    })
    const s = await nestSite(t, nest, s => ({
      controllers: [
        decorated([Controller()], {
          guard: page('guard/:change', Allow(s.admin), byGuard),
          interceptor: [[Get('interceptor/:change'), byInterceptor], () => 'page', AuthOf(s.admin)],
        }),
        decorated([Controller()], { fallback: page('fallback/:change', byGuard) }),
      ],
    }))
    for (const [path, expected] of Object.entries({
      guard: [200, 401, 403, 401],
      interceptor: [200, 401, 401, 401],
      fallback: [200, 401, 200, 401],
    })) {
      const statuses = []
      for (const name of Object.keys(CHANGES))
        statuses.push((await s.get(`/${path}/${name}`, await s.logIn('root'))).statusCode)
      t.strictSame(statuses, expected, path)
    }
  })

  t.test('a synchronous predicate sees what a later guard has put on the request', async t => {
    const isOpen = loggedIn.permit((_auth, request) => request.isSuspended !== true)
    const suspend = nest.UseGuards({ canActivate: context => (context.getArgByIndex(0).isSuspended = true) })
    const controllers = [decorated([Controller()], { shop: page('shop', Allow(isOpen), suspend) })]
    await admits(t, await nestSite(t, nest, () => ({ controllers })), { '/shop': [401, 403, 403] })
  })

  t.test('a call reads the store once, however many guards its class, its method and its parameters have', async t => {
    const s = await nestSite(t, nest, s => {
      const me = [[Get('me'), Allow(s.admin)], user => user.username, AuthOf(loggedIn.named('again'))]
      return { controllers: [decorated([Controller(), Allow(loggedIn)], { me })] }
    })
    const headers = await s.logIn('root')
    t.strictSame(await withReads(s, async () => (await s.get('/me', headers)).body), ['root', 1])
  })

  for (const isTesting of [false, true]) {
    t.test(
      `@Public() cancels only the fallback, ${isTesting ? 'in a testing module' : 'under NestFactory'}`,
      async t => {
        const s = await site(t, () => ({ isTesting }))
        await admits(t, s, { '/me': MEMBERS, '/report': ADMINS, '/plain': MEMBERS, '/health': OPEN })
        const { body, headers } = await s.get('/me', await s.logIn())
        t.strictSame([body, headers['cache-control'], s.serverErrors()], ['member', 'private', []])
      },
    )
  }

  t.test("a subclass keeps its parent's guards, adds its own to no sibling, and an override is not public", async t => {
    const s = await site(t, s => {
      const Base = decorated([], { list: page('list', Public()), edit: page('edit', Allow(s.admin)) })
      const overrides = { list: page('list'), edit: page('edit', Allow(loggedIn)) }
      return {
        plugins: app => app.register(denyByDefault),
        controllers: [
          decorated([Controller('a')], {}, Base),
          decorated([Controller('b')], {}, decorated([Allow(s.admin)], {}, Base)),
          decorated([Controller('c')], overrides, Base),
        ],
      }
    })
    await admits(t, s, { '/a/list': OPEN, '/a/edit': ADMINS, '/b/list': ADMINS, '/c/list': MEMBERS, '/c/edit': ADMINS })
    const lists = s.app.routeAccess().filter(({ method, url }) => method === 'GET' && url.endsWith('list'))
    t.strictSame(
      lists.map(each => each.public || each.guards.length),
      [true, 1, 1],
    )
  })

  t.test('guards hold on both sides of a class decorator that returns a proxy', async t => {
    const proxied = type => new Proxy(type, {})
    const s = await site(t, s => ({
      controllers: [
        decorated([Controller('a'), proxied], { list: page('list', Allow(s.admin)) }),
        decorated([Allow(s.admin), Controller('b'), proxied], { list: page('list') }),
        decorated([Controller('c'), proxied, Allow(s.admin)], { list: page('list') }),
      ],
    }))
    await admits(t, s, { '/a/list': ADMINS, '/b/list': ADMINS, '/c/list': ADMINS })
  })

  t.test('a mixin that copies a marked handler, or the constructor, stops the boot', async t => {
    const mixed = (name, describe) =>
      site(t, s => {
        const [Lender, Pages] = describe(Allow(s.admin))
        Object.defineProperty(Pages.prototype, name, Object.getOwnPropertyDescriptor(Lender.prototype, name))
        return { controllers: [Pages] }
      }).then(s => s.statuses('/list'))
    const list = (...more) => ({ list: page('list', ...more) })
    for (const [name, describe] of [
      ['list', allow => [decorated([], list(allow)), decorated([Controller()])]],
      ['list', allow => [decorated([allow], list()), decorated([Controller()])]],
      ['list', allow => [decorated([], list(allow)), decorated([Controller(), Public()])]],
      ['constructor', allow => [decorated([]), decorated([Controller()], list(allow))]],
    ])
      await t.rejects(mixed(name, describe), new RegExp(`${name} was copied`))
    t.strictSame(await mixed('list', () => [decorated([], list()), decorated([Controller(), Public()])]), OPEN)
  })

  t.test('a request-scoped controller is guarded, and concurrent callers each get their own user', async t => {
    const s = await site(t, s => ({
      controllers: [decorated([Controller({ scope: nest.Scope.REQUEST })], {}, pages(s))],
    }))
    await admits(t, s, { '/me': MEMBERS, '/report': ADMINS, '/plain': MEMBERS, '/health': OPEN })
    const names = ['ann', 'bob', 'cy']
    t.strictSame(await Promise.all(names.map(async name => (await s.get('/me', await s.logIn(name))).body)), names)
  })

  t.test('@AuthOf refuses ahead of a caching interceptor, even under a decorator that wraps the method', async t => {
    const kept = []
    const cache = { intercept: (_, next) => (kept[0] ? of(kept[0]) : next.handle().pipe(tap(each => kept.push(each)))) }
    const wrap = (_target, _name, descriptor) => ({ ...descriptor, value: (...args) => descriptor.value(...args) })
    const s = await site(t, s => {
      const cached = [[Get('cached'), nest.UseInterceptors(cache), wrap], user => user.username, AuthOf(s.admin)]
      return { controllers: [decorated([Controller()], { cached })] }
    })
    t.equal((await s.get('/cached', await s.logIn('root'))).body, 'root')
    await admits(t, s, { '/cached': ADMINS })
  })

  t.test("every refusal reaches the app's filter as an HttpException with its code and cause", async t => {
    const caught = []
    const filter = {
      catch(error, host) {
        caught.push([error instanceof nest.HttpException && error.getStatus(), error.code, error.cause?.code])
        host.switchToHttp().getResponse().code(418).send('filtered')
      },
    }
    const s = await site(t, () => ({ main: app => void app.useGlobalFilters(filter) }))
    const [member, root, post] = [await s.logIn(), await s.logIn('root'), { method: 'POST' }]
    await s.get('/me')
    await s.get('/report', member)
    await s.get('/login', { ...member, origin: 'https://other.example' }, post)
    s.store.before.create = down
    await s.get('/login', {}, post)
    await s.get('/visit', {}, post)
    s.adminFault = new Error('no database')
    await s.get('/report', root)
    const refusal = (status, code) => [status, code, code]
    t.strictSame(caught, [
      refusal(401, 'AUTH_UNAUTHORIZED'),
      refusal(403, 'AUTH_FORBIDDEN'),
      refusal(403, 'AUTH_CROSS_SITE'),
      refusal(503, 'AUTH_UNAVAILABLE'),
      refusal(503, 'AUTH_UNAVAILABLE'),
      [false, undefined, undefined],
    ])
  })

  t.test('with no filter, a refusal keeps its code and challenge, and a browser goes to the login page', async t => {
    const s = await site(t, () => ({ plugins: app => app.register(loginRedirect, { to: '/login' }) }))
    const refused = await s.get('/me')
    t.strictSame([refused.statusCode, refused.json().code], [401, 'AUTH_UNAUTHORIZED'])
    t.match(String(refused.headers['www-authenticate']), /^Bearer/)
    const { statusCode, headers } = await s.get('/me', { accept: 'text/html', 'sec-fetch-mode': 'navigate' })
    t.strictSame([statusCode, headers.location, s.serverErrors()], [303, '/login?next=%2Fme', []])
  })

  t.test('denyByDefault stops the boot only for an unmarked handler, and routeAccess() lists the guards', async t => {
    const plugins = app => app.register(denyByDefault)
    await t.rejects(
      site(t, () => ({ plugins, options: {} })),
      { message: /fallback:\n {2}GET \/plain\n {2}HEAD \/plain$/ },
    )
    const s = await site(t, () => ({ plugins }))
    const access = url => s.app.routeAccess().find(each => each.url === url)
    t.strictSame(
      [access('/report').guards, access('/report').public, access('/health').public],
      [['admin'], false, true],
    )
    await admits(t, s, { '/report': ADMINS, '/health': OPEN })
    t.strictSame(s.serverErrors(), [])
  })

  t.test("AuthSuite.admit serves the app's own guard, which may use the route's parameters", async t => {
    const s = await site(t, s => {
      const isOwner = loggedIn.permit((auth, request) => auth.username === request.params.name)
      const owns = { canActivate: context => s.nest.get(nest.AuthSuite).admit(context, isOwner) }
      return { controllers: [decorated([Controller()], { notes: page(':name', Public(), nest.UseGuards(owns)) })] }
    })
    await admits(t, s, { '/root': ADMINS })
  })

  t.test('an @Sse stream ends at a logout or with the code of a lost right, and leaves no watch', async t => {
    const s = await site(t, s => {
      const events = () => concat(of('hello'), fromEvent(s.news, 'news')).pipe(map(data => ({ data })))
      return { controllers: [decorated([Controller()], { events: [[nest.Sse('events'), Allow(s.admin)], events] })] }
    })
    async function open(name) {
      s.admins.add(name)
      const response = await fetch(`${s.url}/events`, { headers: await s.logIn(name) })
      await until(() => s.news.listenerCount('news') === 1)
      return response
    }
    const first = await open('ann')
    t.match(first.headers.get('cache-control'), /private/)
    await s.logOut('ann')
    t.match(await first.text(), /data: hello\n\n$/)
    const second = await open('bob')
    s.admins.clear()
    t.match(await second.text(), /event: error\n.*data: AUTH_FORBIDDEN/s)
    await (await open('cy')).body.cancel()
    await until(s.isQuiet, 'the watch to stop')
    t.strictSame([s.news.listenerCount('news'), s.serverErrors()], [0, []])
  })

  t.test("a stream ends at a logout, however often the app's interceptor retries it", async t => {
    const failing = () => concat(of({ data: 'hello' }), timer(5).pipe(mergeMap(down)))
    const retrying = { intercept: (_, next) => next.handle().pipe(retry()) }
    const s = await site(t, () => ({
      controllers: [decorated([Controller()], { events: [[nest.Sse('events')], failing] })],
      providers: [{ provide: nest.APP_INTERCEPTOR, useValue: retrying }],
    }))
    const response = await fetch(`${s.url}/events`, { headers: await s.logIn() })
    await s.logOut()
    t.match(await response.text(), /data: hello/)
  })

  t.test('a slow handler that logs its user out still answers, since a plain call is not watched', async t => {
    const logOut = request => request.session.destroy().then(() => setTimeout(200, 'out'))
    const s = await site(t, () => ({ controllers: [decorated([Controller()], { out: [[Get()], logOut, Req()] })] }))
    t.strictSame([(await s.get('/', await s.logIn())).body, s.serverErrors()], ['out', []])
  })
})
