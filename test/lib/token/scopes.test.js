import { requireScopes } from 'fastify-auth-suite'
import t from 'tap'
import { sessionApp } from '../../support/app.js'

t.test("a session's data has no scopes, even if it is shaped like a token", async t => {
  const { app, start } = await sessionApp(t, {
    setUp: app => app.get('/notes', { preHandler: requireScopes('notes') }, () => 'private'),
  })
  const cookie = await start({ token: { scope: 'notes' } })
  t.equal((await app.inject({ url: '/notes', headers: { cookie } })).statusCode, 401)
})
