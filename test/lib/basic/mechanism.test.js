import { basicAuth, customAuth } from 'fastify-auth-suite'
import t from 'tap'
import { basic, byHeader, sessionApp } from '../../support/app.js'

const authenticate = () => true

t.test("a Basic user gets none of an earlier mechanism's rights, even over an anonymous session", async t => {
  const { read } = await sessionApp(t, {
    setUp: app => app.register(customAuth, byHeader).register(basicAuth, { authenticate }),
  })
  const headers = { as: 'admin', authorization: basic('member', 'pw') }
  t.strictSame(await read('', { headers }), { username: 'member' })
})

t.test("malformed Basic credentials hide a session's user, as a wrong password does", async t => {
  const { app, start } = await sessionApp(t, { setUp: app => app.register(basicAuth, { authenticate }) })
  const cookie = await start({ username: 'member' })
  const status = async headers => (await app.inject({ url: '/me', headers: { cookie, ...headers } })).statusCode
  t.strictSame([await status(), await status({ authorization: 'Basic !!!!' })], [200, 401])
})
