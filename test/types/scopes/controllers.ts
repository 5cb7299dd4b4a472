import type { FastifyReply, FastifyRequest } from 'fastify'
import type { AuthRequest } from 'fastify-auth-suite'
import { type admin, loggedIn } from './guards.js'

export interface ById {
  Params: { id: string }
}

export async function show(request: AuthRequest<typeof loggedIn, ById>, reply: FastifyReply) {
  return reply.send(request.auth.username.toUpperCase() + request.params.id.toUpperCase())
}
export const purge = (request: AuthRequest<typeof admin>): true => request.auth.admin
export const plain = (request: FastifyRequest<ById>): string => loggedIn.require(request).username + request.params.id
