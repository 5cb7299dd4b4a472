import { customAuth, loginRedirect } from 'fastify-auth-suite'
import t from 'tap'
import { admin, createApp, loggedIn, refusesToBoot } from '../support/app.js'

t.test('a browser is sent to log in, and an API client keeps its 401', async t => {
  const app = createApp(t)
  let runs = 0
  await app.register(customAuth, { authenticate: ({ headers }) => ({ username: headers.user }) })
  await app.register(async scope => {
    await scope.register(loginRedirect, { to: '/login?lang=en' })
    scope.all('/page', { preHandler: admin }, () => ++runs)
    scope.get(
      '/handled',
      loggedIn.handle(() => ++runs),
    )
    scope.get(
      '/async',
      loggedIn.and(async () => false).handle(() => ++runs),
    )
    scope.get('/login', { preHandler: loggedIn }, () => ++runs)
  })
  app.get('/outside', { preHandler: loggedIn }, () => ++runs)
  const ask = async (url, headers, method) => {
    const response = await app.inject({ url, headers, method })
    return `${response.statusCode} ${response.headers.location ?? ''}`.trim()
  }
  const navigate = { 'sec-fetch-mode': 'navigate' }
  t.equal(await ask('/page?a=1&b=2', navigate), '303 /login?lang=en&next=%2Fpage%3Fa%3D1%26b%3D2')
  t.equal(await ask('/handled', { accept: 'text/html,*/*' }), '303 /login?lang=en&next=%2Fhandled')
  t.equal(await ask('/async', { ...navigate, user: 'member' }), '303 /login?lang=en&next=%2Fasync')
  t.equal(await ask('/page', navigate, 'POST'), '303 /login?lang=en', 'a POST cannot be returned to')
  t.equal(await ask('/page', { accept: '*/*' }), '401')
  t.equal(await ask('/page', { 'sec-fetch-mode': 'cors', accept: 'text/html' }), '401')
  t.equal(await ask('/page', { ...navigate, user: 'member' }), '403')
  const htmx = { 'sec-fetch-mode': 'same-origin', accept: 'text/html', 'hx-request': 'true' }
  t.equal(await ask('/page', { ...htmx, 'hx-target': 'div#body' }), '401', "htmx 4's fragment is no page")
  t.equal(await ask('/page', { ...htmx, 'hx-target': 'body' }), '303 /login?lang=en&next=%2Fpage')
  t.equal(await ask('/login', navigate), '401', 'no loop')
  t.equal(await ask('/outside', navigate), '401')
  t.equal(runs, 0)
  t.strictSame(app.logs, [])
})

t.test('loginRedirect needs a login page', async t => {
  await refusesToBoot(t, loginRedirect, {}, /"to" is required/)
  for (const to of ['login', '//host', '/a\r\nb', '/a#b'])
    await refusesToBoot(t, loginRedirect, { to }, /"to" must be a path/)
  const twice = async app => app.register(loginRedirect, { to: '/a' }).register(loginRedirect, { to: '/b' })
  await refusesToBoot(t, twice, {}, /already set/)
})
