import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify'
import { html } from './html.js'
import { page } from './layout.js'

const MESSAGES: Record<number, string> = {
  400: 'The address is wrong, or a field of the form is missing, too short or too long.',
  401: 'Log in first.',
  403: 'You do not have the right to do this.',
  404: 'There is no such page, or it is not yours to see.',
  409: 'Your session changed in the meantime. Try again.',
  429: 'There have been too many tries. Wait ten minutes.',
}

export function errorPage(reply: FastifyReply, status: number, message = MESSAGES[status] ?? 'Something went wrong.') {
  return page(reply.code(status), `Error ${status}`, html`<p>${message} <a href="/">Go to the start page.</a></p>`)
}

/** An error's own message is for developers and may hold internals, so it goes only to the log. */
export function handleError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const status = error.statusCode ?? 500
  request.log[status >= 500 ? 'error' : 'info'](error)
  errorPage(reply, status)
}
