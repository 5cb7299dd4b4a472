import { customAuth, rawAuth } from 'fastify-auth-suite'
import t from 'tap'
import { byHeader, createApp } from '../../support/app.js'

t.test('rawAuth rejects a request that comes before any mechanism has loaded', async t => {
  const app = createApp(t)
  const authenticate = rawAuth(app)
  const request = { headers: { as: 'member' } }
  await t.rejects(authenticate(request), { code: 'AUTH_NO_MECHANISM' })
  await app.register(customAuth, byHeader)
  t.strictSame((await authenticate(request)).auth, { username: 'member' })
})
