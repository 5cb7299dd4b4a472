import type { FastifyRequest } from 'fastify'

/** By default Node refuses a request whose URL and headers are longer than this. */
const LONGEST_URL = 16 * 1024

/**
 * Returns `next` if it is a path on this site, and `'/'` for anything else, so that a login page is no open redirect.
 *
 * @example
 * return reply.redirect(safeReturnPath(request.query.next), 303)
 */
export function safeReturnPath(next: unknown): string {
  if (typeof next !== 'string' || next.length > LONGEST_URL) return '/'
  // Browsers read a backslash as a slash, and drop tabs and line breaks: each can hide a leading `//`.
  if (!/^\/(?!\/)[^\\\p{Cc}\p{Cs}]*$/u.test(next)) return '/'
  // `/.//host` stays here in a browser, but not once a proxy or router has tidied it.
  if (new URL(next, 'http://localhost').pathname.startsWith('//')) return '/'
  // It ends up in a Location header, and often in a form's hidden field.
  const path = next.replace(/[^\x21-\x7e]+|["<>`]/g, encodeURIComponent).replaceAll("'", '%27')
  return path.length > LONGEST_URL ? '/' : path
}

function isNavigation({ headers }: FastifyRequest): boolean {
  const { 'sec-fetch-mode': mode, accept = '' } = headers
  if (mode === 'navigate') return true
  // htmx 4 asks for HTML too. It would follow the redirect, and put the login page inside an element of the old page.
  if (headers['hx-request'] === 'true' && !/^body(#|$)/.test(String(headers['hx-target']))) return false
  // Browsers send no Sec-Fetch-Mode over plain HTTP. A service worker that passes a navigation on turns the mode into
  // `same-origin`, or into `cors` if it builds a new request from the old one's headers.
  const mayBeOne = mode === undefined || mode === 'same-origin' || headers['upgrade-insecure-requests'] === '1'
  return mayBeOne && accept.includes('text/html')
}

/** Where to send a browser that is navigating, or `undefined` for any other client. */
export function loginLocation(to: string, request: FastifyRequest, asksToConfirm: boolean): string | undefined {
  if (!isNavigation(request)) return undefined
  // A guarded login page would redirect to itself for ever.
  if (request.originalUrl.split('?')[0] === to.split('?')[0]) return undefined
  // The way back is a GET, which a form's target may not answer.
  const mayReturn = request.method === 'GET' || request.method === 'HEAD'
  const query = mayReturn ? [`next=${encodeURIComponent(safeReturnPath(request.originalUrl))}`] : []
  if (asksToConfirm) query.push('confirm=1')
  return query.length === 0 ? to : `${to}${to.includes('?') ? '&' : '?'}${query.join('&')}`
}
