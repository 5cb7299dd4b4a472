import type { FastifyReply } from 'fastify'
import { amendCacheControl } from './reply-patches.js'

/** A CDN obeys these in place of `Cache-Control` (RFC 9213). */
const CDN_POLICY = /^(surrogate-control|.+-cache-control)$/i

/** Writes a credential into a response header. It goes on the raw response, so a hijacked reply sends it too. */
export class HeaderWriter {
  readonly name: string

  constructor(name: string) {
    this.name = name
  }

  /** Caches know that `Set-Cookie` is special, but not that this header is. So the response is never stored. */
  set(reply: FastifyReply, value: string): void {
    reply.raw.setHeader(this.name, value)
    reply.header('cache-control', 'no-store')
    amendCacheControl(reply, () => 'no-store', undefined, CDN_POLICY)
  }

  withdraw(reply: FastifyReply): void {
    reply.raw.removeHeader(this.name)
  }
}
