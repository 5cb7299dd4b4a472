import cors from '@fastify/cors'
import fastifyExpress from '@fastify/express'
import middie from '@fastify/middie'
import express from 'express'
import { customAuth, denyByDefault, session } from 'fastify-auth-suite'
import t from 'tap'
import { admin, createApp, listen, loggedIn } from '../../../support/app.js'

const PEOPLE = { member: { username: 'member' }, admin: { username: 'admin', admin: true } }
const preflight = {
  method: 'OPTIONS',
  headers: { origin: 'https://app.example', 'access-control-request-method': 'GET' },
}

for (const [name, plugin] of Object.entries({ '@fastify/express': fastifyExpress, '@fastify/middie': middie })) {
  /** Runs the steps in order. `ask` returns a status, and `runs` counts the router's answers. */
  async function site(t, ...steps) {
    const app = createApp(t)
    const seen = { runs: 0 }
    const router = express.Router().all('/users', (_request, response) => (seen.runs++, response.end('private')))
    const known = {
      mechanism: scope => scope.register(customAuth, { authenticate: ({ headers }) => PEOPLE[headers.as] }),
      plugin: scope => scope.register(plugin),
      router: scope => void scope.use('/admin', router),
      protect: scope => void loggedIn.protect(scope),
    }
    for (const step of steps) await (known[step] ?? step)(app, known)
    const url = await listen(app)
    const ask = (as = '', options, path = '/admin/users') => fetch(url + path, { headers: { as }, ...options })
    return { app, seen, ask, status: async (...args) => (await ask(...args)).status }
  }

  t.test(`under protect, a router on ${name} runs for members only, wherever protect comes`, async t => {
    for (const steps of [
      ['protect', 'mechanism', 'plugin', 'router'],
      ['mechanism', 'protect', 'plugin', 'router'],
      ['mechanism', 'plugin', 'router', 'protect'],
    ]) {
      const { app, seen, ask, status } = await site(t, ...steps)
      t.strictSame([await status(), await status('', { method: 'POST' }), seen.runs, app.logs], [401, 401, 0, []])
      const answer = await ask('member')
      t.strictSame([await answer.text(), answer.headers.get('cache-control')], ['private', 'private'])
      t.strictSame([await status('', preflight), seen.runs], [401, 1], 'a preflight is no way in')
      t.match(app.logs, [/register @fastify\/cors/])
    }
  })

  t.test(`a router on ${name} needs the permit too, and runs in a child scope that has a 404 handler`, async t => {
    const slow = admin.permit(async () => true)
    const { seen, status } = await site(t, 'mechanism', (app, known) =>
      app.register(
        async scope => {
          await known.plugin(scope)
          known.router(slow.protect(scope).setNotFoundHandler((_request, reply) => reply.code(404).send()))
        },
        { prefix: '/in' },
      ),
    )
    const statuses = await Promise.all(['', 'member', 'admin'].map(as => status(as, {}, '/in/admin/users')))
    t.strictSame([statuses, seen.runs], [[401, 403, 200], 1])
  })

  t.test(`middleware on ${name} is not skipped for a user whom a permit accepts only once there is a body`, async t => {
    const { app } = await site(t, 'mechanism', 'plugin', app => {
      app.use((request, _response, next) => next(request.headers.block && new Error('blocked')))
      loggedIn
        .permit(async (_auth, { body }) => body?.ok === true)
        .protect(app)
        .post('/', () => 'in')
    })
    const post = async (ok, more) =>
      (await app.inject({ method: 'POST', url: '/', body: { ok }, headers: { as: 'member', ...more } })).statusCode
    t.strictSame([await post(true), await post(false), await post(true, { block: '1' })], [200, 403, 500])
  })

  t.test(`middleware on ${name} still gets the body of a user whom a later hook logs in`, async t => {
    const { ask } = await site(
      t,
      app => app.register(session, { identify: data => data.username }),
      'plugin',
      app => {
        app.use('/echo', (request, response) => request.pipe(response))
        loggedIn.protect(app).addHook('onRequest', request => request.session.login({ username: 'member' }))
      },
    )
    t.equal(await (await ask('', { method: 'POST', body: 'text' }, '/echo')).text(), 'text')
  })

  t.test(`@fastify/cors still answers preflights, and adds its headers to the 401, behind ${name}`, async t => {
    const { ask, seen } = await site(t, 'mechanism', 'protect', 'plugin', 'router', app => app.register(cors))
    const answers = [await ask('', preflight), await ask('', { headers: { origin: 'https://app.example' } })]
    t.strictSame(
      [...answers.map(each => [each.status, each.headers.get('access-control-allow-origin')]), seen.runs],
      [[204, '*'], [401, '*'], 0],
    )
  })

  t.test(`where no guard can stand before ${name}, its first answer to a stranger is logged with the fix`, async t => {
    const deny = options => app => app.register(denyByDefault, options)
    const protectPrefix = app => app.register(async scope => void loggedIn.protect(scope), { prefix: '/admin' })
    for (const [steps, fix] of [
      [['plugin', 'router', 'mechanism', 'protect'], /mechanisms before @fastify\/express/],
      [['mechanism', 'plugin', 'router', protectPrefix], /inside that scope/],
      [['mechanism', deny({ fallback: loggedIn }), 'plugin', 'router'], /denyByDefault covers only routes/],
      [['plugin', 'router', deny(), 'mechanism'], /denyByDefault covers only routes/],
    ]) {
      const { app, status } = await site(t, ...steps)
      if (steps[0] === 'mechanism')
        t.strictSame([await status('member'), app.logs], [200, []], 'a member is no stranger')
      t.strictSame([await status(), await status(), app.logs.length], [200, 200, 1])
      t.match(JSON.parse(app.logs[0]), { level: 50, msg: fix })
    }
    const { app, status } = await site(t, 'plugin', 'router', deny({ public: ['/admin/*'] }), 'mechanism')
    t.strictSame([await status(), app.logs], [200, []], 'a path that is listed as public')
  })

  t.test(`middleware on ${name} that passes requests on, or refuses them, causes no warning`, async t => {
    const use = app =>
      void app.use((request, response, next) => (request.url === '/busy' ? response.writeHead(429).end() : next()))
    const routes = app => void app.get('/open', { config: { public: true } }, () => 'open').get('/me', () => 'me')
    for (const lock of ['protect', app => app.register(denyByDefault, { fallback: loggedIn })]) {
      const { app, status } = await site(t, 'plugin', use, 'mechanism', lock, routes)
      const statuses = [await status('', {}, '/me'), await status('member', {}, '/me'), await status('', {}, '/busy')]
      await status('', {}, '/open')
      t.strictSame([statuses, app.logs], [[401, 200, 429], []])
    }
  })
}

t.test('middleware does not run when an async predicate rejects', async t => {
  const app = createApp(t)
  await app.register(customAuth, { authenticate: () => ({ username: 'member' }) })
  await app.register(middie)
  loggedIn.permit(() => Promise.reject(new Error('no database'))).protect(app)
  app.use('/admin', (_request, response) => response.end('private'))
  t.equal((await fetch(`${await listen(app)}/admin`)).status, 500)
})

for (const [name, second, status] of [
  ['refuses', admin, 403],
  ['throws', loggedIn.permit(() => JSON.parse('{')), 500],
]) {
  t.test(`middleware does not run when the second guard that protects its scope ${name}`, async t => {
    const app = createApp(t)
    await app.register(customAuth, { authenticate: () => ({ username: 'member' }) })
    await app.register(middie)
    second.protect(loggedIn.protect(app))
    app.use('/admin', (_request, response) => response.end('private'))
    t.equal((await fetch(`${await listen(app)}/admin`)).status, status)
  })
}

t.test('a preflight that CORS does not answer reaches no middleware, whatever the order of the plugins', async t => {
  for (const plugin of [fastifyExpress, middie]) {
    for (const isProtectedFirst of [true, false]) {
      const app = createApp(t)
      await app.register(cors, { origin: false })
      await app.register(
        async scope => {
          if (isProtectedFirst) loggedIn.protect(scope)
          await scope.register(customAuth, { authenticate: () => null }).register(plugin)
          if (!isProtectedFirst) loggedIn.protect(scope)
          scope.use('/', (_request, response) => response.end('private')).all('/*', () => 'route')
        },
        { prefix: '/admin' },
      )
      t.equal((await fetch(`${await listen(app)}/admin/report`, preflight)).status, 401)
    }
  }
})
