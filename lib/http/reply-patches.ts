import type { FastifyReply } from 'fastify'
import { errors } from '../errors.js'

// Every override of a reply's own members. Each rests on a behaviour of Fastify that is no documented API, so check
// these first when Fastify is upgraded. Each names the test that fails if the behaviour changes.

const kHeld = Symbol('fastify-auth-suite.held')
type Held = FastifyReply & { [kHeld]?: boolean }

const inherited = (reply: Held): FastifyReply => Object.getPrototypeOf(reply) as FastifyReply

const sent = {
  configurable: true,
  get(this: Held): boolean {
    return this[kHeld] === true || Reflect.get(inherited(this), 'sent', this)
  },
}

// Fastify's `then` resolves at once if `sent` is true. `await reply` must still wait for the real end of the response.
function then(this: Held, ...callbacks: Parameters<FastifyReply['then']>): void {
  const held = this[kHeld] === true
  this[kHeld] = false
  inherited(this).then.apply(this, callbacks)
  this[kHeld] = held
}

/**
 * Makes `reply.sent` true until {@link releaseReply}. Fastify leaves it false while an `onSend` hook waits, so an
 * async hook that sent a 401 and forgot `return reply` would let the handler run during a session's save.
 * Test: "nor does it while a slow store saves".
 */
export function holdReply(reply: Held): void {
  reply[kHeld] = true
  reply.then = then
  Object.defineProperty(reply, 'sent', sent)
}

export function releaseReply(reply: Held): void {
  reply[kHeld] = false
}

/**
 * Removes the reply's cookies, and ignores any that are set later. @fastify/cookie adds the handler's cookies through
 * `reply.header` in an `onSend` hook of its own, which may run after ours.
 * Test: "gives 503, with no cookie, Location or detail".
 */
export function refuseCookies(reply: FastifyReply): void {
  reply.removeHeader('set-cookie')
  const header = reply.header.bind(reply)
  reply.header = (name: string, value: unknown) => (name.toLowerCase() === 'set-cookie' ? reply : header(name, value))
}

/**
 * Replaces the next answer by a 401, unless `isAllowed` accepts its payload. Hooks answer through `reply.send`, and so
 * does Fastify for what a handler returns.
 * Test: "a preflight that is let on gets no answer from another hook".
 */
export function refuseAnswerUnless(reply: FastifyReply, isAllowed: (payload: unknown) => boolean): void {
  const send = reply.send.bind(reply)
  reply.send = (payload?: unknown) => {
    reply.send = send
    return isAllowed(payload) ? send(payload) : reply.code(401).send(new errors.Unauthorized())
  }
}
