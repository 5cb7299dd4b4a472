import { Readable } from 'node:stream'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import { isPromise } from '../awaitable.js'
import { asError, errors } from '../errors.js'
import { isResponse } from '../http/headers.js'
import { holdReply, releaseReply } from '../http/hold-reply.js'
import { Controls } from './controls.js'
import type { Settings } from './settings.js'
import type { Visit } from './visit.js'

type Done = (error: Error | null, payload?: unknown) => void

function abandon(visit: Visit, reply: FastifyReply): void {
  visit.abandoned = true
  reply.removeHeader('set-cookie').removeHeader('location').header('cache-control', 'no-store')
  // @fastify/cookie adds the handler's cookies in a hook of its own, which may come after ours.
  const header = reply.header.bind(reply)
  reply.header = (name: string, value: unknown) => (name.toLowerCase() === 'set-cookie' ? reply : header(name, value))
}

/** A stream that will never be sent would keep its file or socket open. */
function discard(payload: unknown): void {
  const body = isResponse(payload) ? payload.body : payload
  if (body instanceof Readable) body.destroy()
  else if (body instanceof ReadableStream) body.cancel().catch(() => undefined)
}

function finalSave(request: FastifyRequest, reply: FastifyReply, visit: Visit): Awaitable<unknown> {
  const progress = Controls.progressOf(request)
  if (progress === undefined) return visit.commit()
  // A call that the handler did not await still decides the response.
  const { running, failed, storeFailure } = progress
  if (running !== undefined) return running.then(() => finalSave(request, reply, visit))
  const unheard = failed.find(({ call }) => !call.heard)
  if (unheard !== undefined) throw unheard.error
  if (storeFailure === undefined) return visit.commit()
  // The store has failed this request once, and a second try would double the wait.
  if (reply.statusCode >= 500) abandon(visit, reply)
  else if (visit.hasUnsavedChanges) throw storeFailure
  return undefined
}

/** The `onSend` half of a session: no header leaves until the write is confirmed. */
export function finishSession(
  settings: Settings,
  request: FastifyRequest,
  reply: FastifyReply,
  payload: unknown,
  done: Done,
): void {
  const visit = Controls.visitOf(request)
  if (visit === undefined) return done(null)

  const proceed = (): void => {
    done(null, visit.setsCookie && !visit.abandoned ? settings.cookie.seal(reply, payload) : payload)
  }
  const fail = (error: unknown): void => {
    const storeFailed = error instanceof errors.Unavailable
    if (storeFailed) reply.log.error({ err: error.cause }, 'the session could not be saved')
    abandon(visit, reply)
    discard(payload)
    reply.code(storeFailed ? 503 : 500)
    done(asError(error))
  }

  let saving: Awaitable<unknown>
  try {
    // This hook runs again for the error response.
    saving = visit.abandoned || finalSave(request, reply, visit)
  } catch (error) {
    return fail(error)
  }
  if (!isPromise(saving)) return proceed()

  holdReply(reply)
  const resume = (next: (outcome: unknown) => void) => (outcome: unknown) => {
    releaseReply(reply)
    try {
      next(outcome)
    } catch (error) {
      // Fastify throws from `done` when it cannot send the payload, and catches that only on its own stack.
      done(asError(error))
    }
  }
  saving.then(resume(proceed), resume(fail))
}
