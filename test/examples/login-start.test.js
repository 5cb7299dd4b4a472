import { join } from 'node:path'
import t from 'tap'
import { needs } from '../support/needs.js'
import { scratchFolder, startExample } from '../support/processes.js'
import { initdb, redisServer, startPostgres, startRedis } from '../support/servers.js'
import { until } from '../support/until.js'

const post = (url, form, cookie = '') =>
  fetch(url, { method: 'POST', body: new URLSearchParams(form), redirect: 'manual', headers: { cookie } })
const cookieOf = response => response.headers.getSetCookie()[0].split(';')[0]
const read = async (url, cookie = '') => (await fetch(url, { headers: { cookie } })).text()
const member = { username: 'member', password: 'member-password' }

t.test('with no set-up, each account on the login page logs in over plain HTTP, and acting is logged', async t => {
  const { url, output } = await startExample(t, 'login')
  const shown = [...(await read(`${url}/login`)).matchAll(/<b>(\w+)<\/b> <code>(.+?)</g)]
  const logins = await Promise.all(shown.map(([, username, password]) => post(`${url}/login`, { username, password })))
  t.strictSame(
    shown.map(([, username], index) => `${username} ${logins[index].status}`),
    ['owner 303', 'member 303', 'admin 303'],
  )
  t.notMatch(logins[0].headers.get('set-cookie'), /Secure/)
  const started = await post(`${url}/acting/start`, { username: 'owner' }, cookieOf(logins[2]))
  await post(`${url}/acting/stop`, {}, cookieOf(started))
  await until(() => output().includes('stopped acting'))
  t.equal(output().match(/"admin":"admin","target":"owner"/g).length, 2)
})

t.test('in production there are no demo accounts, and the cookie needs HTTPS', async t => {
  const { url } = await startExample(t, 'login', { NODE_ENV: 'production' })
  t.notMatch(await read(`${url}/login`), /Demo|admin-password/)
  t.equal((await post(`${url}/login`, { username: 'admin', password: 'admin-password' })).status, 401)
  t.match((await post(`${url}/sign-up`, member)).headers.get('set-cookie'), /^__Host-session=.*Secure/)
})

for (const [name, options, locate] of [
  ['SQLite', {}, t => join(scratchFolder(t), 'sessions.db')],
  ['Redis', needs({ redisServer }), async t => (await startRedis(t)).url],
  ['PostgreSQL', needs({ initdb }), async t => (await startPostgres(t)).url],
]) {
  t.test(`a demo account's login survives a restart, on ${name}`, options, async t => {
    const env = { SESSION_STORE: await locate(t) }
    const before = await startExample(t, 'login', env)
    const cookie = cookieOf(await post(`${before.url}/login`, member))
    await before.stop()
    t.match(await read((await startExample(t, 'login', env)).url, cookie), 'Design team')
  })
}
