import { customAuth, rawAuth } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, loggedIn, until } from '../../support/app.js'

t.test('every watch is checked again, however many are due at the same moment', async t => {
  const app = createApp(t)
  let user = { username: 'member' }
  await app.register(customAuth, { authenticate: () => user })
  const request = await rawAuth(app)({ headers: {} })
  const random = t.capture(Math, 'random', () => 0)
  const ends = []
  for (let n = 0; n < 800; n++) loggedIn.watch(request, error => ends.push(error.code), { every: '1s' })
  random.restore()
  user = null
  await until(() => ends.length === 800)
  t.strictSame(ends, Array(800).fill('AUTH_UNAUTHORIZED'))
})
