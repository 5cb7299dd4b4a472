import express from 'express'
import t from 'tap'
import { printed, site } from './site.js'

t.test("the manual's Express router answers admins only, and not in an outage or after a logout", async t => {
  const router = express.Router().get('/users', (_request, response) => response.json(['private']))
  const { app, url, member, boss, inOutage } = await site(t, app => printed('fastifyExpress', { app, router }))
  const status = async headers => (await fetch(`${url}/admin/users`, { headers })).status
  t.strictSame(
    [await status(), await status(member), await status(boss), await inOutage(() => status(boss))],
    [401, 403, 200, 503],
  )
  await app.sessions.revokeAll('boss')
  t.equal(await status(boss), 401)
})
