import { basicAuth, bearerToken, session } from 'fastify-auth-suite'
import t from 'tap'
import { createApp } from '../../support/app.js'
import { secret } from '../../support/tokens.js'

t.test("Fastify's own options of register are taken, and a prefix gets a warning", async t => {
  const app = createApp(t)
  await app.register(session, {
    identify: false,
    prefix: undefined,
    skipOverride: true,
    logLevel: 'warn',
    logSerializers: {},
  })
  await app.register(bearerToken, { secret, prefix: '/' })
  t.strictSame(app.logs, [])
  const warnings = t.capture(process, 'emitWarning')
  await createApp(t, { logger: false }).register(basicAuth, { authenticate: () => true, prefix: '/api' })
  t.match(warnings(), [{ args: [/prefix does not limit basicAuth/] }], 'with the logger off, as a process warning')
})
