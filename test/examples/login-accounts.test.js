import t from 'tap'
import { db, holdNext, loginApp, PASSWORD, replace } from './login-app.js'

const { app, store, visitor, user, sessionOf, editSessions } = await loginApp(t)
const BROWSER = { accept: 'text/html' }
const logIn = (username, password = PASSWORD) => visitor().status('/login', { username, password })
const rowsOf = async send => (await send('/sessions')).text.match(/<li>/g).length

t.test('only the forms for strangers, logout and the assets are public', async t => {
  await app.ready()
  const open = app.routeAccess().filter(route => route.guards.length === 0 && route.method !== 'HEAD')
  t.strictSame(
    open.map(({ method, url }) => `${method} ${url}`),
    [
      ...['GET /assets/expiry.js', 'GET /assets/local-time.js', 'GET /assets/style.css'],
      ...['GET /login', 'POST /login', 'POST /logout', 'GET /sign-up', 'POST /sign-up'],
    ],
  )
})

t.test('of two sign-ups of one name at once, one gets the account and the other gets nothing', async t => {
  const [slow, quick, gate] = [visitor(), visitor(), holdNext(t, 'addUser')]
  const late = slow('/sign-up', { username: 'twice', password: 'slow-password' })
  await gate.reached
  t.equal(await quick.status('/sign-up', { username: 'twice', password: PASSWORD }), 303)
  gate.open()
  t.match(await late, { status: 409, text: /That name is taken.*value="twice"/s })
  t.strictSame([await slow.status('/'), await quick.status('/'), await logIn('twice')], [401, 200, 303])
})

t.test('`__proto__` is a name like any other, and no field of the form makes an admin', async t => {
  const send = visitor()
  t.equal(await send.status('/sign-up', { username: '__proto__', password: PASSWORD, admin: 'true' }), 303)
  t.match((await send('/')).text, '<b>__proto__</b>')
  t.strictSame([await send.status('/admin'), await logIn('constructor')], [403, 401])
})

t.test('a session of an earlier user of a name does not open the new account', async t => {
  const earlier = await sessionOf('reused')
  await visitor()('/sign-up', { username: 'reused', password: PASSWORD })
  t.equal(await earlier.status('/'), 401)
})

t.test('a missing, repeated, misspelt or very long field is a 400, and makes no account', async t => {
  const [before, long] = [await db.listUsers(), 'a'.repeat(5000)]
  const names = ['', 'Upper', 'two words', '<b>', 'line\n', long].map(username => ({ username, password: PASSWORD }))
  const passwords = ['short', long].map(password => ({ username: 'new', password }))
  for (const form of [...names, ...passwords, {}, { username: 'new' }, `username=a&username=b&password=${PASSWORD}`]) {
    t.equal(await visitor().status('/sign-up', form), 400, JSON.stringify(form).slice(0, 50))
  }
  t.strictSame([await logIn(long), await logIn('new', long), await visitor().status('/login', {})], [400, 400, 400])
  t.strictSame(await db.listUsers(), before)
})

t.test('a wrong password keeps the name as text, and looks the same as an unknown user', async t => {
  const { username } = await user()
  const wrong = await visitor()('/login', { username, password: 'wrong-guess', remember: 'on', next: '/"><i>' })
  const unknown = await visitor()('/login', { username: '"><i>', password: 'a', remember: 'on', next: '/"><i>' })
  t.match(wrong, { status: 401, text: new RegExp(`value="${username}".*checked`, 's') })
  t.notMatch(wrong.text, /wrong-guess|<i>/)
  t.strictSame([unknown.status, unknown.text], [401, wrong.text.replace(username, '&#34;&#62;&#60;i&#62;')])
})

t.test('a login never leads to another site, and "remember me" lasts 30 days', async t => {
  const form = { username: (await user()).username, password: PASSWORD, next: '//other.example', remember: 'on' }
  const { status, headers } = await visitor()('/login', form)
  t.strictSame([status, headers.location], [303, '/'])
  t.match(String(headers['set-cookie']), 'Max-Age=2592000;')
})

t.test('someone who is logged in is sent on from the forms for strangers', async t => {
  const send = await user()
  const paths = ['/login', '/login?next=/sessions', '/login?next=//other.example', '/login?next=/a&next=/b', '/sign-up']
  const responses = await Promise.all(paths.map(path => send(path)))
  t.strictSame(
    responses.map(({ headers }) => headers.location),
    ['/', '/sessions', '/', '/', '/'],
  )
})

t.test('logout takes a POST, and ends the session for a copy of the cookie too', async t => {
  const send = await user()
  const copy = visitor(send.cookie)
  t.strictSame([await send.status('/logout'), await copy.status('/')], [404, 200])
  t.strictSame([await send.status('/logout', {}), await copy.status('/')], [303, 401])
})

t.test('an address gets ten tries at logging in or signing up', async t => {
  for (const path of ['/login', '/sign-up']) {
    const [send, statuses] = [visitor(), []]
    for (let tries = 0; tries < 11; tries++) statuses.push(await send.status(path, {}))
    t.strictSame(statuses, [...Array(10).fill(400), 429])
  }
})

t.test('an account gets ten guesses from any address, and each of its sessions ten more to confirm', async t => {
  const [send, other] = [await user(), await user()]
  // A guess has been counted by the time that it reaches the database, and failing there saves the hashing.
  replace(t, 'findCredentials', () => Promise.reject(new Error('down')))
  const statuses = await Promise.all(Array.from({ length: 11 }, () => logIn(send.username)))
  t.strictSame(statuses.sort(), [429, ...Array(10).fill(500)])
  const confirms = await Promise.all(Array.from({ length: 11 }, () => send.status('/confirm', { password: PASSWORD })))
  t.strictSame(confirms.sort(), [429, ...Array(10).fill(500)])
  t.equal(await logIn(other.username), 500, 'another account is not held up')
})

t.test('a change of password keeps this session, and ends the others and copies of its cookie', async t => {
  const send = await user()
  const [other, copy] = [await sessionOf(send.username), visitor(send.cookie)]
  t.equal(await send.status('/password', { password: 'short' }), 400)
  t.equal(await send.status('/password', { password: 'second-password' }), 303)
  t.equal(await rowsOf(send), 1)
  t.strictSame([await other.status('/'), await copy.status('/')], [401, 401])
  t.strictSame([await logIn(send.username), await logIn(send.username, 'second-password')], [401, 303])
})

t.test('of two changes of password at once, the first write wins and the other session ends', async t => {
  const slow = await user()
  const [quick, gate] = [await sessionOf(slow.username), holdNext(t, 'setPassword')]
  const late = slow('/password', { password: 'slow-password' })
  await gate.reached
  t.equal(await quick.status('/password', { password: 'quick-password' }), 303)
  gate.open()
  t.match(await late, { status: 409, text: 'came first' })
  t.strictSame([await slow.status('/'), await quick.status('/')], [401, 200])
  t.equal(await logIn(slow.username, 'quick-password'), 303)
})

t.test('a login with the old password that races a change opens nothing, and is not listed', async t => {
  const [send, racer, gate] = [await user(), visitor(), holdNext(t, 'findCredentials', { after: true })]
  const late = racer.status('/login', { username: send.username, password: PASSWORD })
  await gate.reached
  await send('/password', { password: 'second-password' })
  gate.open()
  t.strictSame([await late, await rowsOf(send), await racer.status('/')], [303, 1, 401])
})

t.test('a change of password that the database fails leaves the user logged in', async t => {
  const send = await user()
  replace(t, 'setPassword', () => Promise.reject(new Error('internal detail')))
  const { status, text } = await send('/password', { password: 'second-password' })
  t.strictSame([status, text.includes('internal detail'), await send.status('/')], [500, false, 200])
})

t.test('an old login must give its password again to change it or to end a session', async t => {
  const send = await user()
  await editSessions(send.username, { startedAt: Date.now() - 11 * 60_000 })
  for (const path of ['/password', '/sessions/any/end', '/sessions/end-others']) {
    t.equal((await send(path, { password: 'second-password' }, BROWSER)).headers.location, '/login?confirm=1', path)
  }
  t.strictSame([await send.status('/confirm', { password: 'wrong' }), await send.status('/password')], [401, 401])
  t.strictSame([await send.status('/confirm', { password: PASSWORD }), await send.status('/password')], [303, 200])
})

t.test("a user can end a session of their own, and nobody else's", async t => {
  const [send, outsider] = [await user(), await user()]
  const other = await sessionOf(send.username)
  const [path] = /\/sessions\/[\w-]+\/end(?=")/.exec((await send('/sessions')).text)
  await outsider(path, {})
  t.equal(await other.status('/'), 200)
  await send(path, {})
  t.strictSame([await other.status('/'), await send.status('/')], [401, 200])
})

t.test('a browser is named in plain words, and nothing that it sent is kept', async t => {
  const { browserName } = await import('../../examples/login/browser-name.ts')
  const webkit = 'AppleWebKit/537.36 (KHTML, like Gecko)'
  for (const [userAgent, name] of [
    [`Mozilla/5.0 (Windows NT 10.0) ${webkit} Chrome/130.0.0.0 Safari/537.36 Edg/130.0.0.0`, 'Edge on Windows'],
    [`Mozilla/5.0 (Linux; Android 10; K) ${webkit} Chrome/130.0.0.0 Mobile Safari/537.36`, 'Chrome on Android'],
    [`Mozilla/5.0 (iPhone; CPU iPhone OS 18_0 like Mac OS X) ${webkit} Version/18.0 Safari/604.1`, 'Safari on iOS'],
    ['Mozilla/5.0 (Macintosh; Intel Mac OS X 10.15; rv:132.0) Gecko/20100101 Firefox/132.0', 'Firefox on macOS'],
    ['<script>', 'Unknown browser'],
    [undefined, 'Unknown browser'],
  ]) {
    t.equal(browserName(userAgent), name)
  }
})

t.test('asking how long the session has left does not extend it, and a POST does', async t => {
  const send = await user()
  const expiresAt = Date.now() + 10 * 60_000
  await editSessions(send.username, { expiresAt })
  const minutesLeft = async form => Math.ceil(JSON.parse((await send('/expiry', form)).text).left / 60_000 / 10) * 10
  const stored = async () => (await app.sessions.list(send.username))[0].expiresAt.getTime()
  t.strictSame([await minutesLeft(), await send.status('/assets/expiry.js'), await stored()], [10, 200, expiresAt])
  t.strictSame([await minutesLeft({}), (await stored()) > expiresAt], [30, true])
  t.equal(await visitor().status('/expiry'), 401)
})

t.test('every kind of error is a page', async t => {
  const send = await user()
  const responses = [
    await send('/nowhere'),
    await send('/%E0'),
    await send('/admin'),
    await send('/logout', {}, { 'sec-fetch-site': 'cross-site' }),
    await send('/orgs', { name: 'a'.repeat(2 ** 20) }),
    await send('/orgs', {}, { 'content-type': 'image/png' }),
  ]
  t.capture(store, 'load', () => Promise.reject(new Error('down')))
  responses.push(await send('/'))
  t.strictSame(
    responses.map(({ status, headers, text }) => [status, headers['content-type'], /<h1>(.*)</.exec(text)?.[1]]),
    [404, 400, 403, 403, 413, 415, 503].map(status => [status, 'text/html; charset=utf-8', `Error ${status}`]),
  )
})
