import type { FastifyReply } from 'fastify'

/** Readies a reply for a refusal. The status goes on the reply, since an app's error handler may ignore the error's. */
export function prepareRefusal(reply: FastifyReply, status: number): FastifyReply {
  const { raw } = reply.request
  // Node has let go of an upgrade's socket, and @fastify/websocket closes it only if its own hook ran before ours.
  if (Reflect.get(raw, 'upgrade') === true) reply.raw.once('finish', () => raw.socket.destroy())
  return reply.code(status)
}
