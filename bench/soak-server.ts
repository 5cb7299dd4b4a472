import Fastify from 'fastify'
import { anyOf, bearerToken, guard, isWebToken, session } from '../dist/index.js'
import { readSetup } from './setup.js'

const app = Fastify()
// Short, so that abandoned sessions expire and are swept several times within the run.
await app.register(session, { identify: data => data.username as string | undefined, expiration: '10s' })
await app.register(bearerToken, { secret: readSetup().key })
app.post<{ Params: { username: string } }>('/login/:username', request => request.session.login(request.params))
app.post('/logout', request => request.session.destroy())
app.get(
  '/',
  {
    preHandler: anyOf(
      guard(isWebToken),
      guard(auth => auth.username !== undefined),
    ),
  },
  () => 'ok',
)
app.get('/heap', () => (globalThis.gc?.(), process.memoryUsage().heapUsed))
console.log(await app.listen({ host: '127.0.0.1', port: 0 }))
