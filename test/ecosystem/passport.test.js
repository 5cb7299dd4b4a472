import formBody from '@fastify/formbody'
import { Authenticator } from '@fastify/passport'
import { guard, session } from 'fastify-auth-suite'
import OAuth2Strategy from 'passport-oauth2'
import t from 'tap'
import { cookieOf, createApp, listen, setCookies, tick, visitor, watchedStore } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

t.test("@fastify/passport keeps an OAuth strategy's state, logs in, flashes and logs out", async t => {
  const provider = createApp(t)
    .register(formBody)
    .post('/token', request => ({ access_token: request.body.code }))
  const base = await listen(provider)
  const settings = {
    authorizationURL: `${base}/authorize`,
    tokenURL: `${base}/token`,
    clientID: 'app',
    state: true,
    pkce: true,
  }
  const strategy = new OAuth2Strategy(settings, (token, _refresh, _profile, done) => done(null, { id: token }))
  const app = createApp(t)
  const { passport } = await runBlock('docs/integrations.md', 'secureSession', { app })
  t.type(passport, Authenticator)
  passport.use('oauth', strategy)
  passport.registerUserSerializer(async user => user.id)
  passport.registerUserDeserializer(async id => ({ id }))
  app.get('/cart', request => (request.session.set('cart', 'tea'), 'ok'))
  app.get('/login', { preValidation: passport.authenticate('oauth') }, request => request.flash('info', 'hello'))
  app.get('/keep', { preValidation: passport.authenticate('oauth', { keepSessionInfo: true }) }, () => 'in')
  app.get('/me', (request, reply) => ({
    user: request.user?.id,
    flash: reply.flash('info'),
    data: { ...request.session, flash: undefined },
  }))
  app.get('/logout', request => request.logOut().then(() => 'out'))

  const visit = visitor(app)
  const begin = async () => new URL((await visit('/login')).headers.location).searchParams.get('state')
  await visit('/cart')
  await begin()
  t.equal((await visit('/login?code=member&state=forged')).statusCode, 403)
  const [state, planted] = [await begin(), visit.cookie()]
  t.equal((await visit(`/login?code=member&state=${state}`)).statusCode, 200)
  t.strictSame((await visit('/me')).json(), { user: 'member', flash: ['hello'], data: { passport: 'member' } })
  t.strictSame([(await visit('/me')).json().flash, (await app.sessions.list('member')).length], [[], 1])
  t.equal((await app.inject({ url: '/me', headers: { cookie: planted } })).json().user, undefined)
  t.equal((await visit(`/login?code=other&state=${state}`)).statusCode, 403, 'a state works once')
  await visit('/logout')
  t.strictSame([(await visit('/me')).json(), await app.sessions.list('member')], [{ flash: [], data: {} }, []])
  await visit('/cart')
  await visit(`/keep?code=member&state=${await begin()}`)
  t.strictSame((await visit('/me')).json().data, { cart: 'tea', passport: 'member' })
  t.strictSame(app.logs, [])
})

const down = () => Promise.reject(new Error('down'))
const statusesOf = responses => responses.map(response => response.statusCode)

/** An app with Passport and a slow store. `users.find` stands for the app's database. */
async function site(t, { identify = data => data.passport, readsSession = true, ...options } = {}) {
  const [app, passport, store] = [createApp(t), new Authenticator(options), watchedStore({ slow: true })]
  const users = { find: id => ({ id }) }
  await app.register(session, { identify, store, cookie: { name: 'sid' } })
  await app.register(passport.initialize())
  if (readsSession) await app.register(passport.secureSession())
  passport.registerUserSerializer(async user => user.id)
  passport.registerUserDeserializer(id => tick().then(() => users.find(id)))
  passport.use('form', {
    authenticate({ query }) {
      setImmediate(() => (query.as ? this.success({ id: query.as }, { message: 'hi' }) : this.fail({ message: 'no' })))
    },
  })
  const ends = { successReturnToOrRedirect: '/page', failureRedirect: '/page' }
  const notes = readsSession && { successFlash: true, failureFlash: true, successMessage: true, failureMessage: true }
  app.post('/login', { preValidation: passport.authenticate('form', { ...ends, ...notes }) }, () => 'unused')
  app.post('/logout', request => request.logOut().then(() => 'out'))
  app.get('/form', request => (request.session.data.returnTo = '/page'))
  app.get('/page', request => ({ user: request.user?.id ?? null }))
  app.get('/health', { config: { session: false } }, request => ({ isIn: request.isAuthenticated() }))
  const hasUser = guard(auth => auth.passport !== undefined)
  await app.register(
    async scope =>
      void hasUser
        .recent('1m')
        .protect(scope)
        .get('/members', request => request.user),
  )
  const visit = visitor(app)
  const withOld = (cookie, url = '/page', method = 'GET') => app.inject({ method, url, headers: { cookie } })
  return { app, store, users, visit, withOld }
}

for (const options of [{}, { clearSessionOnLogin: false }, { key: 'who', identify: data => data.who }]) {
  t.test(`parallel requests of a deleted user are served as anonymous, with ${JSON.stringify(options)}`, async t => {
    const { users, visit, withOld } = await site(t, options)
    await visit.post('/login?as=member')
    const cookie = visit.cookie()
    users.find = () => false
    const responses = await Promise.all([withOld(cookie), withOld(cookie), withOld(cookie)])
    t.strictSame(new Set(responses.map(each => each.body)), new Set(['{"user":null}']))
    users.find = id => ({ id })
    for (const each of [cookie, ...responses.map(cookieOf)])
      t.strictSame((await withOld(each ?? '')).json(), { user: null })
  })
}

t.test("when Passport's logout cannot be stored, the response fails and the process goes on", async t => {
  for (const identify of [undefined, false]) {
    const { store, users, visit, withOld } = await site(t, { identify })
    await visit.post('/login?as=member')
    store.before.save = down
    t.equal((await visit.post('/logout')).statusCode, 503)
    users.find = () => false
    t.equal((await visit('/page')).statusCode, 503)
    delete store.before.save
    const statuses = statusesOf(await Promise.all([1, 2].map(() => withOld(visit.cookie()))))
    t.strictSame(statuses, identify === false ? [200, 409] : [200, 200])
  }
})

t.test("Passport's logout with a retired cookie is not reported as done", async t => {
  const { visit, withOld } = await site(t)
  await visit('/form')
  const retired = visit.cookie()
  await visit.post('/login?as=member')
  t.equal((await withOld(retired, '/logout', 'POST')).statusCode, 409)
})

t.test('a protected handler does not run for a user whom Passport has just found deleted', async t => {
  const { users, visit } = await site(t)
  await visit.post('/login?as=member')
  t.strictSame((await visit('/members')).json(), { id: 'member' })
  users.find = () => false
  t.equal((await visit('/members')).statusCode, 401)
})

t.test("a deserializer that throws is a 500, beside another request's too", async t => {
  const { users, visit, withOld } = await site(t)
  await visit.post('/login?as=member')
  users.find = down
  t.strictSame(statusesOf(await Promise.all([1, 2].map(() => withOld(visit.cookie())))), [500, 500])
})

t.test(
  'under Passport, a route with no session is anonymous, and the others respond with 503 in an outage',
  async t => {
    const { store, visit, withOld } = await site(t)
    await visit.post('/login?as=member')
    store.before.load = down
    t.strictSame((await visit('/health')).json(), { isIn: false })
    t.strictSame(statusesOf([await visit('/page'), await withOld('')]), [503, 200])
  },
)

for (const options of [{}, { clearSessionOnLogin: false }, { readsSession: false }]) {
  t.test(`Passport's login survives a double click and an outage, with ${JSON.stringify(options)}`, async t => {
    const { app, store, visit, withOld } = await site(t, options)
    await visit('/form')
    const logIn = (query = '?as=member') => withOld(visit.cookie(), `/login${query}`, 'POST')
    for (const method of ['load', 'save']) {
      store.before[method] = down
      t.strictSame([await logIn(), await logIn('')].flatMap(setCookies), [], `no cookie while ${method} fails`)
      delete store.before[method]
    }
    t.strictSame(await app.sessions.list('member'), [])
    const clicks = await Promise.all([logIn(), logIn()])
    t.strictSame([statusesOf(clicks), (await app.sessions.list('member')).length], [[302, 302], 2])
  })
}
