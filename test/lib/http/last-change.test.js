import { once } from 'node:events'
import { connect } from 'node:http2'
import { Readable } from 'node:stream'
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
    return writeHead.apply(response, args)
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
