import { verifyPassword } from 'fastify-auth-suite'
import t from 'tap'
import { sessionApp } from '../../../support/app.js'
import { audit } from '../../../support/events.js'

t.test("the outage of a handler's own password check is published, though no guard has refused", async t => {
  const { run } = await sessionApp(t)
  const { types } = audit(t)
  const { statusCode } = await run('', () => verifyPassword('pw', 'md5', { legacy: () => JSON.parse('{') }))
  t.strictSame([statusCode, types()], [503, ['unavailable']])
})
