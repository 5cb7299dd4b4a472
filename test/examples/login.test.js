import { join } from 'node:path'
import t from 'tap'
import { needs } from '../support/needs.js'
import { scratchFolder, startExample } from '../support/processes.js'
import { initdb, redisServer, startPostgres, startRedis } from '../support/servers.js'

/** A client with a cookie jar. With a form, it posts. */
function visitor(url) {
  const send = async (path, form, headers) => {
    const body = form && new URLSearchParams(form)
    const response = await fetch(send.url + path, {
      method: form ? 'POST' : 'GET',
      body,
      redirect: 'manual',
      headers: { cookie: send.cookie, ...headers },
    })
    send.cookie = response.headers.getSetCookie()[0]?.split(';')[0] ?? send.cookie
    return { status: response.status, headers: Object.fromEntries(response.headers), text: await response.text() }
  }
  return Object.assign(send, { url, cookie: '' })
}
const member = { username: 'member', password: 'member-password' }

t.test('the login example', async t => {
  const { url, output } = await startExample(t, 'login')
  const send = visitor(url)
  const statuses = async () => [(await send('/users-only')).status, (await send('/admin')).status]
  t.match(output(), /member-password.*admin-password/)
  const first = await send('/')
  t.match(first.text, /Current user: <b>-<.*Visits: <b>1</s)
  t.notMatch(first.headers['set-cookie'], /Secure/, 'it works over plain HTTP')
  t.strictSame(await statuses(), [401, 401])

  const [unknown, wrong] = [
    await send('/login', { ...member, username: 'nobody' }),
    await send('/login', { ...member, password: 'wrong' }),
  ]
  t.strictSame(
    [unknown.status, unknown.text],
    [401, wrong.text],
    'an unknown user and a wrong password get the same answer',
  )
  t.equal((await send('/login', { username: 'member' })).status, 400)

  const login = await send(
    '/login',
    { ...member, next: '//evil.example', remember: 'on' },
    { 'user-agent': '<script>' },
  )
  t.match(login, { status: 303, headers: { location: /^\/$/, 'set-cookie': /Max-Age=2592000;/ } })
  t.match((await send('/')).text, /<b>member<.*<b>2</s)
  t.strictSame(await statuses(), [200, 403])
  t.match((await send('/sessions')).text, '&#60;script&#62;')
  t.notMatch((await send(`/login?next=${encodeURIComponent('/"><script>')}`)).text, '<script>')

  const second = visitor(url)
  await second('/login', member)
  await send(/\/sessions\/[\w-]+\/end"/.exec((await send('/sessions')).text)[0].slice(0, -1), {})
  t.equal((await second('/users-only')).status, 401, 'one session can be ended')

  await send('/login', { username: 'admin', password: 'admin-password' })
  t.strictSame(await statuses(), [200, 200])
  t.equal((await send('/logout')).status, 404)
  await send('/logout', {})
  t.strictSame(await statuses(), [401, 401])
  for (let attempt = 0; attempt < 4; attempt++) await send('/login', {})
  t.equal((await send('/login', member)).status, 429, 'the eleventh attempt in a minute')
})

for (const [name, options, locate] of [
  ['SQLite', {}, t => join(scratchFolder(t), 'sessions.db')],
  ['Redis', needs({ redisServer }), async t => (await startRedis(t)).url],
  ['PostgreSQL', needs({ initdb }), async t => (await startPostgres(t)).url],
]) {
  t.test(`a login survives a restart, on ${name}`, options, async t => {
    const env = { SESSION_STORE: await locate(t) }
    const before = await startExample(t, 'login', env)
    const send = visitor(before.url)
    await send('/login', member)
    await before.stop()
    send.url = (await startExample(t, 'login', env)).url
    t.match((await send('/users-only')).text, 'Welcome, member.')
  })
}
