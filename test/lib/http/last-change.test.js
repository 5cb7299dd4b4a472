import { once } from 'node:events'
import { IncomingMessage, ServerResponse } from 'node:http'
import { connect } from 'node:http2'
import { Readable, Writable } from 'node:stream'
import fastifyExpress from '@fastify/express'
import middie from '@fastify/middie'
import t from 'tap'
import { listen, loggedIn, MINUTE, sessionApp, setCookies } from '../../support/app.js'

const PAGES = {
  plain: () => 'page',
  policy: reply => reply.header('cache-control', 'max-age=60').send('page'),
  stream: () => Readable.from(['page']),
  cookie: reply => reply.header('set-cookie', 'theme=dark').send('page'),
  async hijacked(reply) {
    await reply.request.session.save()
    reply.hijack().raw.end('page')
  },
}

const CLIENTS = {
  inject: async app => (url, headers) => app.inject({ url, headers }),
  async http(app) {
    const origin = await listen(app)
    return async (url, sent) => {
      const { headers } = await fetch(origin + url, { headers: sent })
      return { headers: { ...Object.fromEntries(headers), 'set-cookie': headers.getSetCookie() } }
    }
  },
  async http2(app) {
    const origin = await listen(app)
    return async (url, sent) => {
      const client = connect(origin)
      const [headers] = await once(client.request({ ':path': url, ...sent }).resume(), 'response')
      client.close()
      return { headers }
    }
  },
}

/** Does to `writeHead` what a cache, a setter of policies and a rewriter of cookies do. */
const wrapper = seen => (_request, response, next) => {
  const { writeHead } = response
  response.writeHead = (...args) => {
    seen.push(args, response.getHeaders())
    response.setHeader('cache-control', 'public, max-age=300')
    const cookies = [response.getHeader('set-cookie') ?? []].flat()
    response.setHeader(
      'set-cookie',
      cookies.map(line => `${line}; Path=/moved`),
    )
    writeHead.apply(response, args)
    seen.push(response.getHeaders())
    return response
  }
  response.on('finish', () => seen.push(response.getHeaders()))
  next()
}

for (const [kind, clientOf] of Object.entries(CLIENTS)) {
  for (const order of ['before', 'setUp']) {
    t.test(
      `middleware that wraps writeHead can neither read our cookie nor undo our policy: ${kind}, ${order}`,
      async t => {
        const seen = []
        const { app, now, store } = await sessionApp(t, {
          fastify: { http2: kind === 'http2' },
          [order]: async app => void (await app.register(middie)).use(wrapper(seen)),
        })
        app.get('/in', ({ session }) => session.login({ username: 'ann' }).then(() => 'in'))
        app.get('/page/:name', ({ params }, reply) => PAGES[params.name](reply))
        app.get('/guarded', { preHandler: loggedIn }, () => 'private')
        const get = await clientOf(app)
        const [cookie] = setCookies(await get('/in'))[0].split(';')
        t.equal((await get('/guarded', { cookie })).headers['cache-control'], 'private, max-age=300')

        for (const name of Object.keys(PAGES)) {
          now.advance(2 * MINUTE)
          const response = await get(`/page/${name}`, { cookie })
          const lines = setCookies(response).map(line => (line.startsWith(`${cookie};`) ? 'ours' : line))
          t.strictSame(lines.sort(), name === 'cookie' ? ['ours', 'theme=dark; Path=/moved'] : ['ours'], name)
          t.equal(response.headers['cache-control'], 'private, max-age=300', name)
        }
        t.ok(seen.length > 10 && store.writes() > 5)
        t.notMatch(JSON.stringify(seen), 'sid=')
      },
    )
  }
}

/** Serves a request as a serverless host does: on a response of its own, whose headers it reads at the end. */
async function onOwnResponse(app, url, skipsNode) {
  const request = Object.assign(new IncomingMessage({ readable: false }), {
    method: 'GET',
    url,
    headers: { host: 'a' },
  })
  const response = new ServerResponse(request)
  if (skipsNode) response.writeHead = () => response
  response.assignSocket(new Writable({ write: (_chunk, _encoding, done) => done() }))
  app.routing(request, response)
  await once(response, 'finish')
  return { headers: response.getHeaders() }
}

for (const [name, plugin] of Object.entries({ '@fastify/express': fastifyExpress, '@fastify/middie': middie })) {
  t.test(`beside ${name}, a login arrives through inject() and on a host's own response`, async t => {
    for (const isWrapping of [false, true]) {
      const seen = []
      const watchWriteHead = (_request, response, next) => {
        const { writeHead } = response
        if (isWrapping)
          response.writeHead = (...args) => (seen.push(response.getHeaders()), writeHead.apply(response, args))
        next()
      }
      const { app } = await sessionApp(t, {
        before: async app => void (await app.register(plugin)).use(watchWriteHead),
      })
      app.get('/in', ({ session }) => session.login({ username: 'ann' }).then(() => 'in'))
      const responses = [
        await app.inject('/in'),
        await onOwnResponse(app, '/in'),
        await onOwnResponse(app, '/in', true),
      ]
      for (const response of responses)
        t.match([setCookies(response), response.headers['cache-control']], [[/^sid=/], 'private'])
      t.notMatch(JSON.stringify(seen), 'sid=')
    }
  })
}

t.test("on a runtime that sends without Node's last step, the cookie is added ahead of the middleware", async t => {
  Object.defineProperty(process.versions, 'bun', { configurable: true, value: '1.5.0' })
  t.teardown(() => delete process.versions.bun)
  const seen = []
  const { app } = await sessionApp(t, { before: async app => void (await app.register(middie)).use(wrapper(seen)) })
  app.get('/in', ({ session }) => session.login({ username: 'ann' }).then(() => 'in'))
  await app.inject('/in')
  t.match(JSON.stringify(seen.slice(0, 2)), 'sid=')
})
