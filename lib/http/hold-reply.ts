import type { FastifyReply } from 'fastify'

const kHeld = Symbol('fastify-auth-suite.held')
type Held = FastifyReply & { [kHeld]?: boolean }

const inherited = (reply: Held): FastifyReply => Object.getPrototypeOf(reply) as FastifyReply

const sent = {
  configurable: true,
  get(this: Held): boolean {
    return this[kHeld] === true || Reflect.get(inherited(this), 'sent', this)
  },
}

// `await reply` must go on waiting for the real end of the response.
function then(this: Held, ...callbacks: Parameters<FastifyReply['then']>): void {
  const held = this[kHeld] === true
  this[kHeld] = false
  inherited(this).then.apply(this, callbacks)
  this[kHeld] = held
}

/**
 * Makes `reply.sent` true until {@link releaseReply}. Fastify leaves it false while an `onSend` hook waits, so an
 * async hook that sent a 401 and forgot `return reply` would let the handler run during a session's save.
 */
export function holdReply(reply: Held): void {
  reply[kHeld] = true
  reply.then = then
  Object.defineProperty(reply, 'sent', sent)
}

export function releaseReply(reply: Held): void {
  reply[kHeld] = false
}
