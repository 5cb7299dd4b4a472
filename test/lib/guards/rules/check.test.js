import { customAuth } from 'fastify-auth-suite'
import t from 'tap'
import { byHeader, createApp, loggedIn } from '../../../support/app.js'

const handler = () => 'private'

async function site(t) {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  return { app, status: async url => (await app.inject({ url, headers: { as: 'admin' } })).statusCode }
}

t.test("an async permit is asked again if a hook deletes the auth object's last field", async t => {
  const { app, status } = await site(t)
  const preHandler = [loggedIn.permit(async auth => auth.admin), async ({ auth }) => void delete auth.admin]
  app.get('/', { preHandler }, handler)
  t.equal(await status('/'), 403)
})

t.test(
  'a second hook, handle() and run() each ask an async permit afresh, since the record may have changed',
  async t => {
    const { app, status } = await site(t)
    const owner = loggedIn.permit(async (_auth, request) => request.isSold !== true)
    const onRequest = [owner, async request => void (request.isSold = true)]
    app.get('/hook', { onRequest, preHandler: owner }, handler)
    app.get('/handle', { onRequest }, owner.handle(handler))
    app.get('/run', { onRequest }, request => owner.run(request, handler))
    for (const url of ['/hook', '/handle', '/run']) t.equal(await status(url), 403, url)
  },
)
