// Plain Fastify accepts these from TypeScript 6 on, so they must compile with the package too.
import Fastify, { type FastifyRequest, type RouteOptions } from 'fastify'
import 'fastify-auth-suite'
import type { ZodTypeProvider } from 'fastify-type-provider-zod'
import { z } from 'zod'

const body = z.object({ count: z.number() })
declare function create(request: FastifyRequest<{ Body: z.infer<typeof body> }>): Promise<void>
// eslint-disable-next-line @typescript-eslint/no-explicit-any
declare function loose(request: FastifyRequest<{ Body: any }>): Promise<void>
declare function audit(request: FastifyRequest): Promise<void>

const app = Fastify().withTypeProvider<ZodTypeProvider>()
app.post('/', { schema: { body } }, request => create(request))
app.post('/', { schema: { body }, preHandler: audit }, create)
export const routes: RouteOptions[] = [{ method: 'POST', url: '/', handler: loose }]
