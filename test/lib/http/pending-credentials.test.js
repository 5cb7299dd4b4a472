import { IncomingMessage, ServerResponse } from 'node:http'
import { connect } from 'node:net'
import { Readable } from 'node:stream'
import fastifyCookie from '@fastify/cookie'
import { cookieToken, tokenSigner } from 'fastify-auth-suite'
import { authContext } from 'fastify-auth-suite/trpc'
import t from 'tap'
import { cookieOf, listen, MINUTE, sessionApp, setCookies, until } from '../../support/app.js'
import { secret } from '../../support/tokens.js'

const token = tokenSigner({ secret })({ sub: 'member' })

const ISSUES = {
  extension: () => {},
  login: ({ session }) => session.login({ username: 'other' }),
  regenerate: ({ session }) => session.regenerate(),
  'a call that is not awaited': ({ session }) => void session.regenerate(),
  save: ({ session }) => session.save(),
  header: ({ session }) => session.login({ username: 'other' }, { via: 'header' }),
  token: (_request, reply) => void reply.setTokenCookie(token),
}

for (const [name, issue] of Object.entries(ISSUES)) {
  t.test(`no hook can read the credential of ${name}, and the client still gets it`, async t => {
    const seen = []
    const look = (reply, onRaw) =>
      seen.push(reply.getHeaders(), reply.getHeader('Set-Cookie'), reply.getHeader('key'), onRaw)
    const addCache = app =>
      app
        .addHook('onSend', async (_request, reply) => void look(reply, reply.raw.getHeaders()))
        .addHook('onResponse', async (_request, reply) => void look(reply, reply.raw.getHeaders()))
    const { start, run, now } = await sessionApp(t, {
      header: 'key',
      before: addCache,
      setUp: app => addCache(app.register(cookieToken, { cookieName: 'token', secret })),
    })
    for (const respond of [
      () => 'text',
      () => Readable.from(['a']),
      reply => void reply.header('set-cookie', 'theme=dark'),
    ]) {
      const cookie = await start({ username: 'member' })
      now.advance(2 * MINUTE)
      seen.length = 0
      const response = await run(cookie, async (request, reply) => (await issue(request, reply), respond(reply)))
      const credential = response.headers.key ?? response.cookies.find(each => each.name !== 'theme').value
      t.ok(credential.length > 40 && seen.length === 16)
      t.notMatch(JSON.stringify(seen), credential)
    }
  })
}

t.test(
  "an upstream's or the app's cookie passes under our name, and the later of two is the one that wins",
  async t => {
    const { start, run, now } = await sessionApp(t, { before: app => app.register(fastifyCookie) })
    const cookie = await start({ username: 'member' })
    const upstream = (_request, reply) => void reply.header('set-cookie', 'sid=upstream; Path=/app')
    const names = response => setCookies(response).map(line => line.split(';')[0].replace(/=.{40,}/, '=ours'))
    t.strictSame(names(await run(cookie, upstream)), ['sid=upstream'])
    now.advance(2 * MINUTE)
    t.strictSame(names(await run(cookie, upstream)), ['sid=upstream', 'sid=ours'])
    const around = async ({ session }, reply) => {
      reply.header('set-cookie', 'sid=; Path=/')
      await session.regenerate()
      reply.setCookie('later', '1')
    }
    t.strictSame(names(await run(cookie, around)), ['sid=', 'sid=ours', 'later=1'])
  },
)

t.test('a hijacked login keeps its cookie, and the app keeps its own, whatever their names', async t => {
  const cleared = 'sid=; Path=/old; Max-Age=0'
  const ways = {
    append: raw => raw.appendHeader('set-cookie', cleared).end(),
    set: raw => raw.setHeader('set-cookie', cleared).end(),
    writeHead: raw => raw.writeHead(200, { 'Set-Cookie': [cleared] }).end(),
  }
  const { app, read } = await sessionApp(t, {
    setUp: app =>
      app.get('/enter', async ({ session, query }, reply) => {
        reply.header('set-cookie', ['sid=; Path=/older', 'sid=stale; Path=/old'])
        await session.login({ username: 'member' })
        ways[query.way](reply.hijack().raw)
      }),
  })
  const url = await listen(app)
  for (const way of Object.keys(ways)) {
    const lines = (await fetch(`${url}/enter?way=${way}`)).headers.getSetCookie()
    t.strictSame(lines.slice(0, -1), [cleared, 'sid=; Path=/older'], way)
    t.strictSame(await read(lines[2].split(';')[0]), { username: 'member' })
  }
})

t.test('save() puts the cookie on the raw response, and it is sent once', async t => {
  const { run } = await sessionApp(t)
  let onRaw
  const response = await run('', async ({ session }, reply) => {
    await session.login({ username: 'member' })
    await session.save()
    onRaw = reply.raw.getHeader('set-cookie')
  })
  t.strictSame(setCookies(response), [onRaw])
  t.match(cookieOf(response), /^sid=./)
})

t.test(
  'a hook can tell that a cookie is being set, and cannot read it after the response, on a real socket too',
  async t => {
    const seen = []
    const { app } = await sessionApp(t, {
      setUp: app =>
        app
          .addHook(
            'onSend',
            async (_request, reply) => void seen.push(reply.hasHeader('Set-Cookie'), reply.hasHeader('etag')),
          )
          .addHook('onResponse', async (_request, { raw }) => void seen.push(raw.getHeader('set-cookie')))
          .get(
            '/form',
            ({ auth }, reply) => ((auth.csrf = 'token'), reply.header('cache-control', 'max-age=5').send()),
          ),
    })
    t.equal((await fetch(`${await listen(app)}/form`)).headers.getSetCookie().length, 1)
    await until(() => seen.length === 3)
    t.strictSame(seen, [true, false, undefined])
  },
)

t.test('a host that makes its own kind of response can read the cookie from it afterwards', async t => {
  const { app } = await sessionApp(t, { setUp: app => app.get('/form', ({ auth }) => (auth.csrf = 'token')) })
  await app.ready()
  const request = Object.assign(new IncomingMessage(), {
    method: 'GET',
    url: '/form',
    socket: { remoteAddress: '127.0.0.1' },
  })
  const response = new ServerResponse(request).setHeader('x-host', 'serverless')
  app.routing(request, response)
  await until(() => response.writableEnded)
  t.match(response.getHeaders()['set-cookie'], /^sid=./)
})

const tokenSite = t => sessionApp(t, { setUp: app => app.register(cookieToken, { cookieName: 'token', secret }) })

t.test('a token cookie that is set and then cleared is never sent', async t => {
  const { run } = await tokenSite(t)
  const response = await run('', (_request, reply) => void reply.setTokenCookie(token).clearTokenCookie())
  t.strictSame(
    setCookies(response).map(line => line.split(';')[0]),
    ['token='],
  )
})

t.test("a logout clears both the session's cookie and the token's", async t => {
  const { run, start } = await tokenSite(t)
  const logOut = ({ session }, reply) => session.destroy().then(() => void reply.clearTokenCookie())
  const response = await run(await start({ username: 'member' }), logOut)
  t.strictSame(
    setCookies(response)
      .map(line => line.split(';')[0])
      .sort(),
    ['sid=', 'token='],
  )
})

t.test('a cookie is not left in an object of headers that the app uses for every response', async t => {
  const { run } = await tokenSite(t)
  const shared = { 'cache-control': 'private' }
  const response = await run('', (_request, reply) => {
    reply.setTokenCookie(token).hijack().raw.writeHead(200, shared).end()
  })
  t.strictSame([cookieOf(response), shared], [`token=${token}`, { 'cache-control': 'private' }])
})

t.test(
  'a hook that appends to the cookies that it reads works beside ours, and so does a view of the reply',
  async t => {
    const append = async (_request, reply) => {
      const earlier = reply.hasHeader('set-cookie') ? [reply.getHeader('set-cookie')].flat() : []
      reply.removeHeader('set-cookie').header('set-cookie', [...earlier, 'a=b'])
    }
    const { run } = await sessionApp(t, { setUp: app => app.addHook('onSend', append) })
    const response = await run('', async ({ session }, reply) => {
      await session.login({ username: 'member' })
      const view = Object.create(reply)
      await view.send(view.getHeader('set-cookie'))
    })
    t.strictSame([response.body, response.cookies.map(({ name }) => name)], ['[]', ['sid', 'a']])
  },
)

t.test('a view of the reply that is made private before the reply itself can still read headers', async t => {
  const { app, run } = await sessionApp(t)
  const createContext = authContext(app)
  const response = await run('', async (request, reply) => {
    const view = Object.create(reply)
    createContext({ req: request, res: view, info: { type: 'subscription' } })
    await request.session.login({ username: 'member' })
    return view.getHeader('cache-control')
  })
  t.match(response, { statusCode: 200, body: /^private$/ })
})

t.test('an invalid header of the app gives a 500 beside our cookie, and ends no process', async t => {
  const setUp = app =>
    app.get('/bad/:name', async ({ session, params }, reply) => {
      session.data.language = 'ja'
      reply.header(params.name, 'language=日本語')
      return 'page'
    })
  for (const slow of [false, true]) {
    const url = await listen((await sessionApp(t, { setUp, slow })).app)
    for (const name of ['set-cookie', 'cache-control']) t.equal((await fetch(`${url}/bad/${name}`)).status, 500, name)
  }
})

t.test('an onResponse hook cannot read the cookie of a pipelined request', async t => {
  const seen = []
  const { app } = await sessionApp(t, {
    setUp(app) {
      app.addHook('onResponse', async (_request, { raw }) => void seen.push(raw.getHeader('set-cookie')))
      app.get('/slow', () => new Promise(resolve => setTimeout(resolve, 50, 'slow')))
      app.get('/login', ({ session }) =>
        session
          .login({ username: 'ann' })
          .then(() => session.save())
          .then(() => 'in'),
      )
    },
  })
  const socket = connect(new URL(await listen(app)).port, '127.0.0.1')
  socket.write('GET /slow HTTP/1.1\r\nHost: a\r\n\r\nGET /login HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n')
  t.match((await socket.toArray()).join(''), /set-cookie: sid=/)
  t.strictSame(seen, [undefined, undefined])
})
