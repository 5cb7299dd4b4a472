import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import t from 'tap'
import { latch } from '../support/app.js'
import { loginApp, PASSWORD, replace } from './login-app.js'

const { app, visitor, user, editSessions } = await loginApp(t)

/** An admin who has started to act as the owner of an organisation. */
async function acting() {
  const [admin, target] = [await user('admin'), await user('owner')]
  const path = (await target('/orgs', { name: 'Team' })).headers.location
  const before = visitor(admin.cookie)
  await admin('/acting/start', { username: target.username })
  return { admin, target, path, before }
}
const bannerOf = async send => /You (are acting|can no longer act) as <b>(.*?)</.exec((await send('/')).text)?.[0]

t.test("an admin has the target's rights under a banner, until they stop", async t => {
  const { admin, target, path } = await acting()
  t.strictSame([await admin.status(path), await bannerOf(admin)], [200, `You are acting as <b>${target.username}<`])
  await admin('/acting/stop', {})
  t.strictSame([await admin.status(path), await bannerOf(admin), await admin.status('/admin')], [404, undefined, 200])
})

t.test('starting and stopping each kill copies of the cookie', async t => {
  const { admin, before } = await acting()
  t.equal(await before.status('/'), 401)
  const during = visitor(admin.cookie)
  await admin('/acting/stop', {})
  t.strictSame([await during.status('/'), await during.status('/acting/stop', {})], [401, 401])
})

t.test('only an admin with a recent login can start, and only as someone who exists', async t => {
  const [admin, member] = [await user('admin'), await user()]
  const start = (send, username) => send.status('/acting/start', { username })
  t.strictSame([await start(member, admin.username), await start(member, 'nobody')], [403, 403])
  t.strictSame([await start(admin, '__proto__'), await admin.status('/acting/start', {})], [404, 400])
  await editSessions(admin.username, { startedAt: Date.now() - 11 * 60_000 })
  t.strictSame([await start(admin, member.username), await bannerOf(admin)], [401, undefined])
})

t.test('the sensitive routes refuse while acting, even as another admin', async t => {
  const [admin, { username }] = [await user('admin'), await user('admin')]
  await admin('/acting/start', { username })
  for (const path of ['/password', '/sessions', '/admin']) t.equal(await admin.status(path), 403, path)
  for (const path of ['/password', '/confirm', '/sessions/any/end', '/sessions/end-others', '/acting/start']) {
    t.equal(await admin.status(path, { username, password: PASSWORD }), 403, `POST ${path}`)
  }
})

t.test("the session stays the admin's, for the audit trail and for revokeAll", async t => {
  const { admin, target, path } = await acting()
  const users = []
  const listener = event => users.push(event.user)
  subscribe('fastify-auth-suite', listener)
  await admin('/password')
  unsubscribe('fastify-auth-suite', listener)
  t.strictSame([users, (await app.sessions.list(target.username)).length], [[admin.username], 1])
  await app.sessions.revokeAll(admin.username)
  t.strictSame([await admin.status(path), await target.status(path)], [401, 200])
})

for (const [loss, change] of [
  ['the admin has lost the right', (found, { admin }) => ({ ...found, admin: found.username !== admin.username })],
  ['the target is gone', (found, { target }) => (found.username === target.username ? undefined : found)],
]) {
  t.test(`once ${loss}, the session does nothing as either user, and Stop works`, async t => {
    const made = await acting()
    const { admin, target, path } = made
    replace(t, 'findUser', async (real, username) => change(await real(username), made))
    t.strictSame([await admin.status(path), await admin.status('/orgs', { name: 'New' })], [403, 403])
    t.match((await admin('/')).text, new RegExp(`no longer act as <b>${target.username}<.*/acting/stop`, 's'))
    t.strictSame([await admin.status('/acting/stop', {}), await admin.status('/')], [303, 200])
  })
}

t.test('Stop works after the login has grown old, and does nothing for someone who is not acting', async t => {
  const { admin, target, path } = await acting()
  await editSessions(admin.username, { startedAt: Date.now() - 11 * 60_000 })
  t.strictSame([await admin.status('/acting/stop', {}), await bannerOf(admin)], [303, undefined])
  t.strictSame([await target.status('/acting/stop', {}), await target.status(path)], [303, 200])
})

for (const who of ['target', 'admin']) {
  t.test(`nothing of the acting survives a login of the ${who} on that browser`, async t => {
    const made = await acting()
    const [browser, { username }] = [made.admin, made[who]]
    await browser('/login', { username, password: PASSWORD })
    t.equal(await bannerOf(browser), undefined)
    await browser('/acting/stop', {})
    t.match((await browser('/')).text, `<b>${username}</b>`)
    t.equal(await browser.status('/admin'), who === 'admin' ? 200 : 403)
  })
}

t.test("a start that races someone else's login on that browser leaves nothing in their session", async t => {
  const [browser, target, next] = [await user('admin'), await user('owner'), await user()]
  const gate = latch()
  replace(t, 'findUser', async (real, username) => {
    if (username === target.username) await gate.wait()
    return real(username)
  })
  const late = browser.status('/acting/start', { username: target.username })
  await gate.reached
  await browser('/login', { username: next.username, password: PASSWORD })
  gate.open()
  t.strictSame([await late, await bannerOf(browser), await browser.status('/')], [409, undefined, 200])
})
