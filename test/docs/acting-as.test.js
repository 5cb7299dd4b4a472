import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import t from 'tap'
import { createApp, latch, tick, visitor } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

async function recipe(t) {
  const app = createApp(t)
  const names = ['root', 'other-root', 'member', 'other']
  const users = new Map(names.map((name, id) => [name, { id, name, admin: name.endsWith('root') }]))
  const db = { findUser: async name => (await tick(), await db.pause?.(name), users.get(name)) }
  const { person, inPerson } = await runBlock('docs/recipes.md', 'actingAs', { app, db })
  app.post('/login', request => request.session.login(request.body).then(() => 'in'))
  app.get('/me', { preHandler: person }, request => request.auth)
  app.post('/password', { preHandler: inPerson.recent('10m') }, () => 'changed')
  async function as(username) {
    const visit = visitor(app)
    await visit.post('/login', { username })
    return visit
  }
  const me = async cookie => (await app.inject({ url: '/me', headers: { cookie } })).json()
  return { app, db, users, as, me }
}
const [ROOT, ACTING] = [
  { id: 0, admin: true, actor: null },
  { id: 2, admin: false, actor: 'root' },
]

t.test('an admin acts as a user and stops, each under a new secret, and is refused on sensitive routes', async t => {
  const { as, me } = await recipe(t)
  const admin = await as('root')
  const cookies = [admin.cookie()]
  await admin.post('/act-as/member')
  cookies.push(admin.cookie())
  t.strictSame(await me(admin.cookie()), ACTING)
  const audited = []
  const note = ({ user }) => audited.push(user)
  subscribe('fastify-auth-suite', note)
  for (const url of ['/password', '/act-as/other']) t.equal((await admin.post(url)).statusCode, 403)
  unsubscribe('fastify-auth-suite', note)
  t.strictSame(audited, ['root', 'root'])
  await admin.post('/stop-acting')
  t.strictSame([await me(admin.cookie()), (await admin.post('/password')).statusCode], [ROOT, 200])
  for (const cookie of cookies) t.equal((await me(cookie)).statusCode, 401)
})

t.test('only an admin may act, and only as a user who exists and is no admin', async t => {
  const { as } = await recipe(t)
  for (const [user, target] of [
    ['other', 'member'],
    ['root', 'nobody'],
    ['root', 'other-root'],
  ])
    t.equal((await (await as(user)).post(`/act-as/${target}`)).statusCode, 403, `${user} as ${target}`)
})

for (const [what, change] of Object.entries({
  "the admin's sessions are revoked": ({ app }) => app.sessions.revokeAll('root'),
  'the admin loses the right': ({ users }) => (users.get('root').admin = false),
  'the admin is deleted': ({ users }) => users.delete('root'),
  'the target becomes an admin': ({ users }) => (users.get('member').admin = true),
  'the target is deleted': ({ users }) => users.delete('member'),
})) {
  t.test(`it ends when ${what}, also if that happens while it starts`, async t => {
    for (const isRace of [false, true]) {
      const site = await recipe(t)
      const [admin, gate] = [await site.as('root'), latch()]
      site.db.pause = name => name === 'member' && gate.wait()
      const start = admin.post('/act-as/member')
      await gate.reached
      if (isRace) await change(site)
      gate.open()
      await start
      if (!isRace) await change(site)
      t.not((await site.me(admin.cookie())).id, ACTING.id)
    }
  })
}

t.test('whoever logs in on that browser is themselves, and does not become the admin by stopping', async t => {
  const { as, me } = await recipe(t)
  for (const [username, id] of [
    ['member', 2],
    ['other', 3],
  ]) {
    const browser = await as('root')
    await browser.post('/act-as/member')
    await browser.post('/login', { username })
    t.strictSame(await me(browser.cookie()), { id, admin: false, actor: null })
    await browser.post('/stop-acting')
    t.strictSame(await me(browser.cookie()), { id, admin: false, actor: null })
  }
})

t.test('of two tabs that start at once one is refused, and the other gets the user that it asked for', async t => {
  const { as, me } = await recipe(t)
  const admin = await as('root')
  const responses = await Promise.all(['member', 'other'].map(name => admin.post(`/act-as/${name}`)))
  const statuses = responses.map(each => each.statusCode)
  t.strictSame([statuses.toSorted(), (await me(admin.cookie())).id], [[200, 409], 2 + statuses.indexOf(200)])
})

t.test("a visitor's session that happens to have an id is nobody", async t => {
  const { app, me } = await recipe(t)
  app.post('/pick', ({ session }) => (session.data.id = 2))
  const visit = visitor(app)
  await visit.post('/pick')
  t.equal((await me(visit.cookie())).statusCode, 401)
})
