// Code that compiles without the package must compile with it.
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest, type RouteHandler } from 'fastify'
import { session } from 'fastify-auth-suite'

declare module 'fastify' {
  // Left over from @fastify/session.
  interface Session {
    left: string
  }
  // The app's own names, which happen to be ours too.
  interface Sessions {
    own: string
  }
  interface FastifyContextConfig {
    public?: true
  }
}

interface Route {
  Params: { id: string }
}
declare function show(request: FastifyRequest<Route>, reply: FastifyReply): Promise<void>
declare function audit(request: FastifyRequest): void
declare function load(request: FastifyRequest<Route>): Promise<void>
declare const typed: RouteHandler<Route>
declare function routes(app: FastifyInstance): Promise<void>

const app = Fastify().register(session, { identify: false })
app.get('/:id', show)
app.get('/:id', typed)
app.get<Route>('/:id', { schema: {}, preHandler: load }, show)
app.get<Route>('/:id', request => audit(request))
app.route({ method: 'GET', url: '/:id', handler: show, config: { public: true } })
app.addHook('preHandler', load)
app.register(routes)
app.post('/logout', request => request.session.destroy())
await app.sessions.revokeAll('member')

interface NarrowedByHand extends FastifyRequest {
  params: { id: string }
}
export const byHand = (request: NarrowedByHand, reply: FastifyReply) => show(request, reply)
