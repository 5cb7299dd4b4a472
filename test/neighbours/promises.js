// Checks our promises beside one neighbour: node promises.js NAME before|after. It runs in a process of its own, which
// any uncaught error ends, and prints each promise with "kept" or with how it was broken.
import { deepStrictEqual as same } from 'node:assert'
import { statSync } from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { NEIGHBOURS } from './neighbours.js'

const [name, order] = process.argv.slice(2)
const neighbour = NEIGHBOURS[name]
const isFirst = order === 'before'

if (isFirst) await neighbour.preload?.()
const { tokenSigner } = await import('fastify-auth-suite')
if (!isFirst) await neighbour.preload?.()
const { addPlugins, addRoutes, FILE, GUARDED, secret } = await import('./site.js')

const logs = []
const options = { logger: { level: 'warn', stream: { write: line => logs.push(line) } }, forceCloseConnections: true }
const app = neighbour.create ? await neighbour.create(options) : (await import('fastify')).default(options)
if (isFirst) await neighbour.add?.(app)
const { store, now } = await addPlugins(app)
if (!isFirst) await neighbour.add?.(app)
const { gate, queries } = await addRoutes(app)
const url = neighbour.start ? undefined : await app.listen({ host: '127.0.0.1', port: 0 })
const send = neighbour.start ? await neighbour.start(app) : (path, options) => fetch(url + path, options)

const get = (path, headers) => send(path, { headers })
const post = (path, headers) => send(path, { method: 'POST', headers })
const status = async (...args) => (await get(...args)).status
const logIn = async () => ({ cookie: (await post('/login')).headers.getSetCookie()[0].split(';')[0] })
const guardedPaths = Object.keys(GUARDED).map(prefix => `/${prefix}/x`)

const PROMISES = {
  async 'each way of guarding refuses a stranger and admits a member'() {
    const member = await logIn()
    for (const path of [...guardedPaths, '/require'])
      same([path, await status(path), await status(path, member)], [path, 401, 200])
    same([await status('/forgotten'), await status('/forgotten', member), await status('/health')], [401, 403, 200])
    const bearer = scope => ({ authorization: `Bearer ${tokenSigner({ secret })({ scope })}` })
    same([await status('/scoped', bearer('read')), await status('/scoped', bearer('other'))], [200, 403])
  },
  async 'no handler runs for a user whom a hook has logged out'() {
    same(await status('/leaving', await logIn()), 401)
  },
  async 'a loaded row reaches the handler from one query, and a missing one is hidden'() {
    const [member, row] = [await logIn(), { org: 'acme', user: 'member' }]
    // `protect` also asks at the entrance of middleware, and that answer is too early to keep.
    same(
      [await (await get('/orgs/acme', member)).json(), queries.length],
      [[row, row], 'use' in app && !isFirst ? 2 : 1],
    )
    same([await status('/orgs/acme'), await status('/orgs/zeta', member)], [401, 404])
  },
  async 'a logout is final'() {
    const member = await logIn()
    const slow = post('/slow', member)
    await gate.reached
    same((await post('/logout', member)).status, 200)
    gate.open()
    same([(await slow).headers.getSetCookie(), await status('/data', member)], [[], 401])
  },
  async 'a write is saved'() {
    const member = await logIn()
    await Promise.all(['/assign', '/count', '/count', '/count'].map(path => post(path, member)))
    same(await (await get('/data', member)).json(), { username: 'member', count: 3, theme: 'dark' })
  },
  async 'a download is whole while the session is extended'() {
    const member = await logIn()
    now.advance(120_000)
    store.before.save = () => setTimeout(30)
    const response = await get('/download', member)
    delete store.before.save
    same([(await response.arrayBuffer()).byteLength, response.headers.getSetCookie().length], [statSync(FILE).size, 1])
  },
  async "a public page does not hand a member's cookie to the next visitor"() {
    const member = await logIn()
    now.advance(120_000)
    const cookies = async headers => (await get('/news', headers)).headers.getSetCookie().length
    same([await cookies(member), await cookies()], [1, 0])
  },
  async "a not-found handler's guards hold when another scope calls it"() {
    same([await status('/site/files/gone'), await status('/site/files/gone', await logIn())], [401, 404])
  },
  async 'a guarded response is private'() {
    const { headers } = await get('/cached', await logIn())
    same([headers.get('cache-control'), headers.get('cdn-cache-control')], ['private, max-age=60', null])
  },
  'routeAccess() and OpenAPI are true'() {
    const guardsOf = url => app.routeAccess().find(route => route.url === url).guards
    const securityOf = url => app.swagger().paths[url].get.security
    for (const path of guardedPaths)
      same([path, guardsOf(path), securityOf(path)], [path, ['member'], [{ session: [] }, { bearerToken: [] }]])
    same([guardsOf('/forgotten'), guardsOf('/health')], [['fallback'], []])
    same([guardsOf('/scoped'), securityOf('/scoped')], [['requireScopes(read)'], [{ bearerToken: ['read'] }]])
  },
  async 'our timers pass with nothing to log'() {
    await post('/logout')
    // The longest of them, apart from the sweep, fire after a second.
    await setTimeout(1200)
    same(logs, [])
  },
  async 'an outage is a 503'() {
    const member = await logIn()
    store.before.load = () => Promise.reject(new Error('down'))
    same(
      [await status('/data', member), (await post('/logout', member)).status, await status('/health', member)],
      [503, 503, 200],
    )
  },
}

const outcomes = {}
for (const [promise, check] of Object.entries(PROMISES)) {
  try {
    await check()
    outcomes[promise] = 'kept'
  } catch (error) {
    outcomes[promise] = error.message
  }
}
await app.close()
console.log(JSON.stringify(outcomes))
