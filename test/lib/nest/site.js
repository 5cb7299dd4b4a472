import { EventEmitter, on } from 'node:events'
import { setTimeout } from 'node:timers/promises'
import { bearerToken, customAuth, session } from 'fastify-auth-suite'
import { sessionCookie } from 'fastify-auth-suite/testing'
import { loggedIn, watchedStore } from '../../support/app.js'
import { secret } from '../../support/tokens.js'

/** Makes a class, decorated in TypeScript's order. A method is its decorators, its body, and a decorator for each parameter. */
export function decorated(decorators, methods = {}, Base = class {}) {
  class Decorated extends Base {}
  const { prototype } = Decorated
  for (const [name, [onMethod, body, ...onParameters]] of Object.entries(methods)) {
    const descriptor = {
      value: Object.defineProperty(body, 'name', { value: name }),
      writable: true,
      configurable: true,
    }
    Object.defineProperty(prototype, name, descriptor)
    Reflect.defineMetadata('design:paramtypes', Array(onParameters.length).fill(Object), prototype, name)
    const all = [...onMethod, ...onParameters.map((each, index) => () => void each(prototype, name, index))]
    Object.defineProperty(prototype, name, Reflect.decorate(all, prototype, name, descriptor))
  }
  return Reflect.decorate(decorators, Decorated)
}

/** What a test can change and see. It has the shape that the adapters' shared rules expect. */
function newState() {
  const s = { admins: new Set(['root']), revoked: new Set(), news: new EventEmitter().setMaxListeners(0), checks: 0 }
  const errors = []
  const isAdmin = async ({ username }) => (s.adminFault ? Promise.reject(s.adminFault) : s.admins.has(username))
  return Object.assign(s, {
    store: watchedStore({ slow: true }),
    admin: loggedIn
      .load(() => !s.isHidden, { otherwise: 404 })
      .permit(isAdmin)
      .named('admin'),
    async *feed(name) {
      const events = on(s.news, 'news')
      yield name
      for await (const [text] of events) yield text
    },
    logger: { log() {}, warn() {}, error: error => errors.push(String(error?.message ?? error)) },
    serverErrors: () => errors,
    logIn: async (username = 'member') => ({ cookie: await sessionCookie(s.app, { username }) }),
    logOut: (username = 'member') => s.app.sessions.revokeAll(username),
    get: (url, headers, more) => s.app.inject({ url, headers, ...more }),
    /** Resolves to the statuses that a stranger, a member and an admin get. */
    async statuses(url) {
      const callers = [{}, await s.logIn(), await s.logIn('root')]
      return Promise.all(callers.map(async headers => (await s.get(url, headers)).statusCode))
    },
    async isQuiet() {
      const { checks } = s
      return setTimeout(250).then(() => s.checks === checks)
    },
  })
}

/**
 * Boots an app with sessions, tokens and `fallback: loggedIn`. `describe` returns the root module's metadata, and may add:
 * `plugins`, `options` for our module, `auth` in place of that module, `main` for main.ts, and `isTesting`.
 */
export async function nestSite(t, nest, describe) {
  const s = newState()
  const { plugins, options, auth, main, isTesting, imports = [], ...parts } = describe(s)
  const proxyUser = ({ headers }) => (s.checks++, headers['x-proxy-user'] && { username: headers['x-proxy-user'] })
  async function register(app) {
    await app.register(session, { identify: data => data.username, store: s.store, cookie: { name: 'sid' } })
    const isRevoked = ({ jti }) => s.revoked.has(jti)
    await app.register(bearerToken, { secret, isRevoked, toAuth: ({ sub }) => ({ username: sub }) })
    await app.register(customAuth, { authenticate: proxyUser })
    await plugins?.(app)
  }
  const ours = auth ?? [
    nest.AuthSuiteModule.forRoot({ register, every: '50ms', ...(options ?? { fallback: loggedIn }) }),
  ]
  const root = decorated([nest.Module({ ...parts, imports: [...imports, ...ours] })])
  const logger = { level: 'error', stream: { write: line => s.logger.error(line) } }
  const adapter = new nest.FastifyAdapter({ forceCloseConnections: true, logger })
  const settings = { abortOnError: false, logger: s.logger }
  s.nest = isTesting
    ? (await nest.Test.createTestingModule({ imports: [root] }).compile()).createNestApplication(adapter, settings)
    : await nest.NestFactory.create(root, adapter, settings)
  s.app = adapter.getInstance()
  // A client that is still connecting must not hold the close.
  const sockets = new Set()
  s.app.server.on('connection', socket => sockets.add(socket))
  t.teardown(() => (sockets.forEach(socket => socket.destroy()), s.nest.close()))
  await main?.(s.nest)
  await s.nest.listen(0, '127.0.0.1')
  s.url = await s.nest.getUrl()
  return Object.assign(s, { wsUrl: s.url.replace('http', 'ws') })
}
