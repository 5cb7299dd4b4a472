import type { FastifyReply } from 'fastify'
import { surviving } from '../reporting/survive.js'
import { beforeSend } from './reply-patches.js'

// While a response waits in an `onSend` hook, `reply.sent` is false, and a second `send` would end the process. So code
// that may have to send by itself later must know whether `send` has been called.

/** How long a response that may have begun gets to leave. */
const GRACE = 1000

type WhenIdle = (callback: (hasBegun: boolean) => void) => void

const kWatcher = Symbol('fastify-auth-suite.sendWatcher')

/** Starts to notice `reply.send`. Returns a function that tells its callback whether that has been called. */
export function sendWatcher(reply: FastifyReply & { [kWatcher]?: WhenIdle }): WhenIdle {
  if (reply[kWatcher] !== undefined) return reply[kWatcher]
  let hasBegun = false
  // An earlier `send` has left only its content type behind, and the app may also have set that by itself.
  const mayHaveBegun = reply.hasHeader('content-type')
  beforeSend(reply, () => (hasBegun = true))
  return (reply[kWatcher] = callback => {
    if (hasBegun || !mayHaveBegun) callback(hasBegun)
    else
      setTimeout(
        surviving(reply.log, () => callback(hasBegun)),
        GRACE,
      ).unref()
  })
}
