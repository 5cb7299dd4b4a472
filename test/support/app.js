import Fastify from 'fastify'
import { guard, memoryStore, session } from 'fastify-auth-suite'

export const loggedIn = guard(auth => auth.username !== undefined)
export const admin = loggedIn.permit(auth => auth.admin === true)

export const MINUTE = 60_000
export const DAY = 24 * 60 * MINUTE

/** An app that closes with the test, and keeps what it logs in `app.logs`. */
export function createApp(t, options, create = Fastify) {
  const logs = []
  const app = create({
    logger: { level: 'warn', stream: { write: line => logs.push(line) } },
    forceCloseConnections: true,
    ...options,
  })
  app.decorate('logs', logs)
  t.teardown(() => app.close())
  return app
}

export const listen = app => app.listen({ host: '127.0.0.1', port: 0 })

export function fakeClock(time = Date.UTC(2030, 0, 1)) {
  return Object.assign(() => time, { advance: ms => (time += ms) })
}

/** `wait()` holds its caller until `open()`. `reached` resolves once someone is waiting. */
export function latch() {
  let open, arrive
  const opened = new Promise(resolve => (open = resolve))
  const reached = new Promise(resolve => (arrive = resolve))
  return { open, reached, wait: () => (arrive(), opened) }
}

export const tick = () => new Promise(resolve => setImmediate(resolve))

export { until } from './until.js'

export const setCookies = response => [response.headers['set-cookie'] ?? []].flat()
export const cookieOf = response => setCookies(response)[0]?.split(';')[0]
export const challenges = response => [response.headers['www-authenticate'] ?? []].flat()
export const basic = (username, password) => `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`

/** A client that keeps its cookies, as one browser does. */
export function visitor(app) {
  const jar = new Map()
  async function visit(url, { headers, ...options } = {}) {
    const response = await visit.app.inject({ url, ...options, headers: { cookie: visit.cookie(), ...headers } })
    for (const { name, value } of response.cookies) value ? jar.set(name, encodeURIComponent(value)) : jar.delete(name)
    return response
  }
  const cookie = () => [...jar].map(pair => pair.join('=')).join('; ')
  return Object.assign(visit, {
    app,
    cookie,
    post: (url, body, options) => visit(url, { method: 'POST', body, ...options }),
  })
}

/** A memory store that lists its `calls`. Set `before[method]` or `after[method]` to delay or fail one. */
export function watchedStore({ slow = false, inner = memoryStore() } = {}) {
  const store = { calls: [], before: {}, after: {}, inner }
  for (const method of ['load', 'create', 'save', 'destroy', 'clear', 'listByUser']) {
    const delayed = async args => {
      await tick()
      await store.before[method]?.(...args)
      const result = await inner[method](...args)
      await store.after[method]?.(...args)
      await tick()
      return result
    }
    store[method] = (...args) => {
      store.calls.push(method)
      return slow || store.before[method] || store.after[method] ? delayed(args) : inner[method](...args)
    }
  }
  store.writes = () => store.calls.filter(method => method !== 'load').length
  return store
}

/**
 * An app with sessions, where each request brings its own handler: `run(cookie, (request, reply) => …)`.
 * `before` and `setUp` may register more, ahead of the session and after it.
 */
export async function sessionApp(t, { slow, before, setUp, fastify, ...options } = {}) {
  const app = createApp(t, fastify)
  const now = fakeClock()
  const store = options.store ?? watchedStore({ slow })
  await before?.(app)
  await app.register(session, { identify: data => data.username, cookie: { name: 'sid' }, now, ...options, store })
  await setUp?.(app)
  const handlers = []
  const handler = async (request, reply) => (await handlers[request.query.handler](request, reply)) ?? 'done'
  app.all('/', handler)
  app.all('/passive', { config: { session: 'passive' } }, handler)
  app.all('/skip', { config: { session: false } }, handler)
  app.get('/me', { preHandler: loggedIn }, request => request.auth.username)

  const run = (cookie, action = () => {}, { url = '/', headers, ...rest } = {}) =>
    app.inject({
      url,
      query: { handler: handlers.push(action) - 1 },
      headers: { ...(cookie && { cookie }), ...headers },
      ...rest,
    })

  return {
    app,
    now,
    store,
    run,
    /** Gives the cookie of a new session with these fields. */
    start: async fields => cookieOf(await run(undefined, request => void Object.assign(request.auth, fields))),
    async read(cookie, options) {
      let data
      await run(cookie, request => void (data = request.auth), options)
      return data
    },
    /** Starts a request and holds it once it has loaded its session. Gives a function that lets it finish. */
    async hold(cookie, action) {
      const gate = latch()
      const response = run(cookie, (request, reply) => gate.wait().then(() => action(request, reply))).then(r => r)
      await gate.reached
      return () => (gate.open(), response)
    },
  }
}

/** Asserts that registering the plugin stops the boot, with a message that matches. */
export function refusesToBoot(t, plugin, options, message) {
  const app = Fastify().register(plugin, options)
  return t.rejects(async () => void (await app.ready()), { code: /^AUTH_/, message }, `refused: ${message}`)
}

const PEOPLE = { visitor: {}, member: { username: 'member' }, admin: { username: 'admin', admin: true } }

/** Options of `customAuth`, for which the header `as` says who is asking: a visitor, a member or an admin. */
export const byHeader = { authenticate: ({ headers }) => structuredClone(PEOPLE[headers.as]) }

/** Resolves to the statuses that a stranger, a member and an admin get, in that order. */
export async function statusesOf(app, url, options) {
  const statuses = []
  for (const as of ['', 'member', 'admin'])
    statuses.push((await app.inject({ url, headers: { as }, ...options })).statusCode)
  return statuses
}

/** Resolves to the messages that the app has logged, once the checks that follow a response have run. */
export const messagesOf = app => tick().then(() => app.logs.map(line => JSON.parse(line).msg))
