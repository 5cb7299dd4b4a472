import { bearerToken } from 'fastify-auth-suite'
import t from 'tap'
import { cookieOf, createApp, latch, loggedIn, watchedStore } from '../support/app.js'
import { runBlock } from '../support/markdown.js'
import { secret } from '../support/tokens.js'

async function recipe(t, before) {
  const [app, store] = [createApp(t), watchedStore({ slow: true })]
  await before?.(app)
  const db = { findUser: async name => !db.isDeleted && { name } }
  const given = { app, db, store, loggedIn, checkPassword: () => 'member', process: { env: { TOKEN_SECRET: secret } } }
  await runBlock('docs/recipes.md', 'bySession', given)
  const post = (url, headers, body = {}) => app.inject({ method: 'POST', url, headers, body })
  async function logIn(isApp) {
    const response = await post('/auth/login', {}, { isApp })
    return isApp ? { 'refresh-token': response.headers['refresh-token'] } : { cookie: cookieOf(response) }
  }
  const mint = async headers => ({ authorization: `Bearer ${(await post('/auth/token', headers)).json().token}` })
  return { db, store, post, logIn, mint, notes: headers => app.inject({ url: '/notes', headers }) }
}

for (const isApp of [false, true]) {
  const where = isApp ? 'a header' : 'a cookie'

  t.test(`a session in ${where} mints tokens until its logout, and opens nothing else`, async t => {
    const { store, post, logIn, mint, notes } = await recipe(t)
    const refresh = await logIn(isApp)
    const bearer = await mint(refresh)
    store.calls.length = 0
    t.strictSame([(await notes(bearer)).json(), (await notes(refresh)).statusCode], [{ owner: 'member' }, 401])
    t.strictSame(store.calls, [])
    t.match((await post('/auth/token', refresh)).headers['cache-control'], 'no-store')
    await post('/auth/logout', refresh)
    t.equal((await post('/auth/token', { ...refresh, ...bearer })).statusCode, 401)
  })

  t.test(`parallel mints from ${where} all succeed, and one that races a logout revives nothing`, async t => {
    const { store, post, logIn } = await recipe(t)
    const refresh = await logIn(isApp)
    const mints = await Promise.all(Array.from({ length: 10 }, () => post('/auth/token', refresh)))
    t.strictSame(new Set(mints.map(each => each.statusCode)), new Set([200]))
    const gate = latch()
    store.after.load = () => (delete store.after.load, gate.wait())
    const slow = post('/auth/token', refresh).then(response => response)
    await gate.reached
    await post('/auth/logout', refresh)
    gate.open()
    t.strictSame([(await slow).statusCode, (await post('/auth/token', refresh)).statusCode], [200, 401])
  })
}

t.test('a token mints nothing, even where a parent scope turns tokens into users', async t => {
  const toAuth = ({ sub }) => ({ username: sub })
  const { post, logIn, mint } = await recipe(t, app => app.register(bearerToken, { secret, toAuth }))
  t.equal((await post('/auth/token', await mint(await logIn(true)))).statusCode, 401)
})

t.test('a deleted user mints nothing', async t => {
  const { db, post, logIn } = await recipe(t)
  const refresh = await logIn(true)
  db.isDeleted = true
  t.equal((await post('/auth/token', refresh)).statusCode, 401)
})
