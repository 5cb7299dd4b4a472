import { Readable } from 'node:stream'
import fastifyStatic from '@fastify/static'
import { customAuth } from 'fastify-auth-suite'
import t from 'tap'
import { cookieOf, createApp, listen, loggedIn, MINUTE, sessionApp, setCookies } from '../../support/app.js'
import { ROOT } from '../../support/processes.js'

t.test('a guarded response is private, whoever sets the header', async t => {
  const shared = 'public, s-maxage=9, max-age=3600'
  const hijacked =
    (...args) =>
    (_request, reply) =>
      void reply
        .hijack()
        .raw.writeHead(200, ...args)
        .end()
  const handlers = {
    file: (_request, reply) => reply.sendFile('package.json'),
    response: () => new Response('', { headers: { 'cache-control': shared } }),
    stream: (_request, reply) => reply.header('cache-control', shared).send(Readable.from(['a'])),
    hook: () => 'late',
    object: hijacked({ 'Cache-Control': shared }),
    list: hijacked('Fine', ['Cache-Control', shared, 'x-other', '1']),
    noMessage: hijacked(null, { 'Cache-Control': shared }),
    pairs: hijacked([['Cache-Control', shared]]),
  }
  const { app, start } = await sessionApp(t, {
    async setUp(app) {
      await app.register(fastifyStatic, { root: ROOT, serve: false, maxAge: '1h' })
      const onSend = async (_request, reply, payload) =>
        void (payload === 'late' && reply.header('cache-control', shared))
      for (const [name, handler] of Object.entries(handlers)) {
        app.get(`/${name}`, { preHandler: loggedIn, onSend }, handler)
        app.get(`/shared/${name}`, { preHandler: loggedIn, onSend, config: { sharedCache: true } }, handler)
      }
      app.get('/shared/login', { preHandler: loggedIn, onSend, config: { sharedCache: true } }, ({ session }) =>
        session.regenerate().then(() => 'late'),
      )
    },
  })
  const cookie = await start({ username: 'member' })
  const url = await listen(app)
  const policy = async path => {
    const response = await fetch(url + path, { headers: { cookie } })
    await response.text()
    return response.headers.get('cache-control')
  }
  for (const name of Object.keys(handlers)) {
    t.equal(await policy(`/${name}`), 'private, max-age=3600', name)
    t.match(await policy(`/shared/${name}`), /^public/, `${name}, with sharedCache`)
  }
  const login = await app.inject({ url: '/shared/login', headers: { cookie } })
  t.strictSame(
    [login.headers['cache-control'], setCookies(login).length],
    ['private, max-age=3600', 1],
    'a cookie is never shared',
  )
  t.not(cookieOf(login), cookie)
})

const PEOPLE = {
  visitor: {},
  member: { username: 'member' },
  admin: { username: 'admin', admin: true },
  robot: { robot: true },
}

async function appWithRoles(t) {
  const app = createApp(t)
  await app.register(customAuth, {
    authenticate({ headers: { as } }) {
      if (as === 'outage') throw new Error('db password is hunter2')
      return PEOPLE[as]
    },
  })
  const ask = (url, as, method) => app.inject({ url, method, headers: { as } })
  const each = (url, people, pick) => Promise.all(people.map(async as => pick(await ask(url, as))))
  return {
    app,
    ask,
    statuses: (url, ...people) => each(url, people, r => r.statusCode),
    bodies: (url, ...people) => each(url, people, r => r.body),
  }
}

t.test('guarded responses are private, and keep the rest of their policy', async t => {
  const { app, ask } = await appWithRoles(t)
  app.get('/', { preHandler: loggedIn }, () => 'ok')
  app.get('/later', { preHandler: loggedIn }, (_request, reply) => reply.header('cache-control', 'max-age=5').send())
  app.get(
    '/earlier',
    { onRequest: async (_r, reply) => void reply.header('cache-control', 'no-store'), preHandler: loggedIn },
    () => 'ok',
  )
  app.get('/open', () => 'ok')
  const policies = ['/', '/later', '/earlier', '/open'].map(
    async url => (await ask(url, 'member')).headers['cache-control'],
  )
  t.strictSame(await Promise.all(policies), ['private', 'private, max-age=5', 'no-store', undefined])
})

t.test('a response that sets the cookie is never cacheable by a shared cache', async t => {
  const { run, start, now } = await sessionApp(t)
  const policy = async (cookie, handler) => (await run(cookie, handler)).headers['cache-control']
  const shared = 'public, s-maxage=60, private="a, b", max-age=5'
  t.equal(await policy(undefined, request => void (request.auth.seen = true)), 'private')
  t.equal(
    await policy(
      undefined,
      (request, reply) => void ((request.auth.seen = true), reply.header('cache-control', shared)),
    ),
    'private, max-age=5',
  )
  t.equal(
    await policy(undefined, (r, reply) =>
      r.session.login({ username: 'a' }).then(() => void reply.header('cache-control', 'public')),
    ),
    'private',
  )
  const cookie = await start({ seen: true })
  t.equal(
    await policy(cookie, (_request, reply) => void reply.header('cache-control', 'public')),
    'public',
    'no cookie, no change',
  )
  now.advance(2 * MINUTE)
  t.equal(
    await policy(cookie, (_request, reply) => void reply.header('cache-control', 'public')),
    'private',
    'an extension',
  )
})

t.test("neither a guard nor a cookie keeps out the app's default of no-store", async t => {
  const { app, start, run } = await sessionApp(t, {
    setUp(app) {
      app.addHook('onSend', async (_request, reply) => {
        if (!reply.hasHeader('cache-control')) reply.header('cache-control', 'no-store')
      })
      const onRequest = async (_request, reply) => void reply.raw.setHeader('cache-control', 'no-store')
      app.get('/raw', { onRequest, preHandler: loggedIn }, () => 'in')
    },
  })
  const headers = { cookie: await start({ username: 'member' }) }
  for (const url of ['/me', '/raw']) t.equal((await app.inject({ url, headers })).headers['cache-control'], 'no-store')
  t.equal((await run('', ({ session }) => session.login({ username: 'a' }))).headers['cache-control'], 'no-store')
})

t.test('a guarded or cookie-setting response keeps only those headers for CDNs that forbid sharing', async t => {
  const sharing = {
    'cdn-cache-control': 'max-age=600',
    'Cloudflare-CDN-Cache-Control': 'public, private="x"',
    'surrogate-control': 'max-age=600',
    'edge-control': '!no-store, max-age=1d',
    'x-accel-expires': '600',
  }
  const forbidding = { 'cdn-cache-control': 'no-store', 'surrogate-control': 'no-store', 'x-accel-expires': '0' }
  const ways = {
    reply: (reply, headers) => reply.headers(headers).send('in'),
    raw: (reply, headers) => (reply.raw.setHeaders(new Headers(headers)), reply.send('in')),
    response: (reply, headers) => reply.send(new Response('in', { headers })),
    hijacked: (reply, headers) =>
      reply
        .hijack()
        .raw.writeHead(200, { ...headers, 'cache-control': 'private' })
        .end(),
  }
  const answer = ({ body }, reply) => (ways[body.way](reply, body.headers), reply)
  const { app, start } = await sessionApp(t, {
    setUp(app) {
      app.post('/guarded', { preHandler: loggedIn }, async (request, reply) => answer(request, reply))
      app.post('/shared', { preHandler: loggedIn, config: { sharedCache: true } }, async (q, reply) => answer(q, reply))
      app.post('/login', (request, reply) =>
        request.session.login({ username: 'a' }).then(() => answer(request, reply)),
      )
    },
  })
  const cookie = await start({ username: 'member' })
  async function kept(url, way, headers) {
    const sent = await app.inject({
      method: 'POST',
      url,
      body: { way, headers },
      headers: url === '/login' ? {} : { cookie },
    })
    return Object.keys(headers).filter(name => name.toLowerCase() in sent.headers).length
  }
  for (const way of Object.keys(ways)) {
    for (const url of ['/guarded', '/login'])
      t.strictSame([await kept(url, way, sharing), await kept(url, way, forbidding)], [0, 3], `${url}, ${way}`)
    t.equal(await kept('/shared', way, sharing), 5, `sharedCache, ${way}`)
  }
})

t.test('a hook sees that a guarded response is private, and what it would then have set is not lost', async t => {
  const { app, ask } = await appWithRoles(t)
  const reads = {
    getHeader: reply => reply.getHeader('Cache-Control'),
    getHeaders: reply => reply.getHeaders()['cache-control'],
  }
  let seen
  app.addHook('onSend', async ({ query }, reply) => {
    seen = [reads[query.read](reply), reply.hasHeader('cache-control')]
    if (query.then) reply.header('cache-control', query.then)
  })
  const answer = ({ query }, reply) => (query.own ? reply.header('cache-control', query.own) : reply).send('in')
  app.get('/', { preHandler: loggedIn }, answer).get('/open', answer)
  app.get('/shared', { preHandler: loggedIn, config: { sharedCache: true } }, answer)
  for (const read of Object.keys(reads)) {
    for (const [url, ...expected] of [
      ['/?', 'private', false, 'private, no-store'],
      ['/?then=no-store', 'private', false, 'no-store'],
      ['/?then=max-age=5', 'private', false, 'private, max-age=5'],
      ['/?own=public,max-age=5', 'private, max-age=5', true, 'private, max-age=5'],
      ['/?own=private', 'private', true, 'private'],
      ['/?own=no-store', 'no-store', true, 'no-store'],
      ['/shared?', undefined, false, 'private'],
      ['/shared?own=public', 'public', true, 'public'],
      ['/open?', undefined, false, undefined],
    ]) {
      const { headers } = await ask(`${url}&read=${read}`, 'member')
      t.strictSame([...seen, headers['cache-control']], expected, `${read}: ${url}`)
    }
  }
})

t.test(
  'a guarded response loses the directives that allow sharing, in any case, unless sharedCache is true itself',
  async t => {
    const { app, ask } = await appWithRoles(t)
    const answer = (_request, reply) => reply.header('cache-control', 'Public, S-MaxAge=60, max-age=5').send()
    app.get('/', { preHandler: loggedIn }, answer)
    app.get('/truthy', { preHandler: loggedIn, config: { sharedCache: 'false' } }, answer)
    for (const url of ['/', '/truthy'])
      t.equal((await ask(url, 'member')).headers['cache-control'], 'private, max-age=5')
  },
)

t.test('with sharedCache, a hijacked response that names no policy is still private', async t => {
  const { app, ask } = await appWithRoles(t)
  app.get('/', { preHandler: loggedIn, config: { sharedCache: true } }, (_request, reply) => {
    reply.hijack().raw.writeHead(200, { 'content-type': 'text/plain' }).end()
  })
  t.equal((await ask('/', 'member')).headers['cache-control'], 'private')
})

t.test(
  "a response with the session's header is no-store to hooks and to the client, even with sharedCache",
  async t => {
    let seen
    const { app } = await sessionApp(t, {
      header: 'key',
      setUp(app) {
        const onSend = async (_request, reply) => void (seen = reply.getHeader('cache-control'))
        app.get('/login', { onSend, config: { sharedCache: true } }, async ({ session }, reply) => {
          await session.login({ username: 'member' }, { via: 'header' })
          return reply.header('cache-control', 'public, max-age=60').send()
        })
      },
    })
    const { headers } = await app.inject('/login')
    t.strictSame([typeof headers.key, seen, headers['cache-control']], ['string', 'no-store', 'no-store'])
  },
)
