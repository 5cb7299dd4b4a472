import csrfProtection from '@fastify/csrf-protection'
import t from 'tap'
import { sessionApp, visitor } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

t.test('@fastify/csrf-protection keeps its secret in the session', async t => {
  const { app } = await sessionApp(t, { setUp: app => runBlock('docs/migration.md', 'csrfProtection', { app }) })
  t.ok(app.hasPlugin(csrfProtection[Symbol.for('plugin-meta')].name))
  app.get('/form', (_request, reply) => reply.generateCsrf())
  app.post('/form', { onRequest: app.csrfProtection }, () => 'ok')
  const [one, other] = [visitor(app), visitor(app)]
  const [token] = [(await one('/form')).body, await other('/form')]
  const post = async visit => (await visit('/form', { method: 'POST', headers: { 'csrf-token': token } })).statusCode
  t.strictSame([await post(one), await post(other)], [200, 403])
})
