import { customAuth } from 'fastify-auth-suite'
import t from 'tap'
import { byHeader, createApp, loggedIn } from '../../../support/app.js'
import { fastifyWithout } from '../../../support/fastify-copies.js'

t.test('a guard whose predicate throws stops a hook that calls it by hand and ignores errors', async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  const broken = loggedIn.permit(() => JSON.parse('{'))
  const preHandler = async (request, reply) => broken(request, reply, () => {})
  app.get('/', { preHandler }, () => 'private')
  t.match((await app.inject({ url: '/', headers: { as: 'member' } })).json(), {
    statusCode: 500,
    message: /A guard is a hook/,
  })
})

t.test("on a Fastify that hides a route's context, handle() refuses", async t => {
  const app = createApp(t, {}, fastifyWithout('kRouteContext'))
  await app.register(customAuth, byHeader)
  app.get(
    '/',
    loggedIn.handle(() => 'private'),
  )
  const { statusCode, code } = (await app.inject({ url: '/', headers: { as: 'member' } })).json()
  t.match([statusCode, code], [500, /^AUTH_/])
})
