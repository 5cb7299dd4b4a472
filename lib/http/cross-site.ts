import type { FastifyRequest } from 'fastify'
import type { CsrfOption } from '../../types/browser.js'
import type { Awaitable } from '../../types/time.js'
import { within } from '../async/awaitable.js'
import { errors } from '../reporting/errors.js'
import type { Options } from '../options/options.js'
import type { Warn } from '../reporting/warn-once.js'
import { configOf } from './fastify-internals.js'

/** Says whether to refuse a request. The handshake of a connection is checked whatever its method. It returns a promise only if it must ask the app's function, and that promise rejects if the function fails. */
export type CrossSiteCheck = (request: FastifyRequest, isHandshake: boolean) => Awaitable<boolean>

const TIMEOUT = 5000

// A host name has at most 253 characters. A far longer one can be slow to parse.
const LONGEST_ORIGIN = 512

const FILE_ORIGIN =
  "The origin file:// cannot be listed as trusted, since every local file has it. Serve the app's pages from a scheme " +
  'of its own, such as app://localhost, and list that'

function parseUrl(text: string): URL | undefined {
  return text.length <= LONGEST_ORIGIN && URL.canParse(text) ? new URL(text) : undefined
}

function isOwnOrigin(origin: string, request: FastifyRequest): boolean {
  const scheme = parseUrl(origin)?.protocol
  // Behind a proxy that ends TLS, an HTTPS page's request looks like HTTP. An HTTP page's never looks like HTTPS.
  const fits = scheme === 'https:' || (scheme === 'http:' && request.protocol !== 'https')
  return fits && parseUrl(`${scheme}//${request.host}`)?.origin === origin
}

function isOrigin(text: unknown): boolean {
  const url = typeof text === 'string' && !text.includes('*') ? parseUrl(text) : undefined
  // Not `url.origin`, which is "null" for app schemes such as capacitor://localhost.
  return url !== undefined && url.host !== '' && `${url.protocol}//${url.host}` === text
}

/** Turns the `csrf` option into a test for requests that another site made a browser send, and that can do harm. */
export function crossSiteCheck(options: Options<{ csrf?: CsrfOption | undefined }>): CrossSiteCheck | undefined {
  const { csrf = true } = options.given
  if (csrf === false) return undefined
  const nested = options.nested('csrf', csrf === true ? { trustedOrigins: [] } : csrf, ['trustedOrigins'])
  const { trustedOrigins } = nested.given
  if (Array.isArray(trustedOrigins) && trustedOrigins.some(each => String(each).startsWith('file:')))
    nested.fail('trustedOrigins', `has a file: URL. ${FILE_ORIGIN}`)
  if (typeof trustedOrigins !== 'function' && (!Array.isArray(trustedOrigins) || !trustedOrigins.every(isOrigin))) {
    nested.fail(
      'trustedOrigins',
      "must list full origins as browsers send them, such as 'https://app.example.com': " +
        'in lower case, with no path, final slash, default port or wildcard. For a pattern, pass a function of the origin',
    )
  }
  // The function never sees `null`, or anything else that a list could not hold.
  const isForeign =
    typeof trustedOrigins === 'function'
      ? async (origin: string) =>
          !isOrigin(origin) || (await within<unknown>(TIMEOUT, 'trustedOrigins', trustedOrigins(origin))) !== true
      : (origin: string) => !trustedOrigins.includes(origin)

  return (request, isHandshake) => {
    const { method, headers } = request.raw
    const isSafe = method === 'GET' || method === 'HEAD' || method === 'OPTIONS'
    if (isSafe && !isHandshake && headers.upgrade === undefined) return false
    const { origin, 'sec-fetch-site': site } = headers
    if (site === 'same-origin' || site === 'none') return false
    if (site === undefined && (origin === undefined || isOwnOrigin(origin, request))) return false
    return configOf(request).csrf !== false && (origin === undefined || isForeign(origin))
  }
}

/** Returns the 403 for a request that the check has refused. */
export function crossSiteError({ headers }: FastifyRequest): Error {
  const error = new errors.CrossSite()
  if (headers.origin?.startsWith('file:')) error.message = `Cross-site request refused. ${FILE_ORIGIN}`
  if (headers.origin !== 'null') return error
  error.message =
    'Cross-site request refused. Its Origin is null, which cannot be listed as trusted. A page sends that if its ' +
    'Referrer-Policy is no-referrer: use same-origin or strict-origin. Sandboxed frames and redirects send it too'
  return error
}

/**
 * Makes a function for refused requests, which warns of the first that was judged by its Host. A browser sends no
 * Sec-Fetch-Site with a WebSocket, and shows its page nothing of the refusal, so only the log can say why.
 */
export function proxyWarning(warn: Warn): (request: FastifyRequest) => void {
  let hasWarned = false
  const quoted = (text = '') => JSON.stringify(text.slice(0, LONGEST_ORIGIN))
  return ({ headers, host }) => {
    if (hasWarned || headers['sec-fetch-site'] !== undefined) return
    hasWarned = true
    warn(
      `a request was refused as cross-site, since its Origin ${quoted(headers.origin)} does not match its Host ` +
        `${quoted(host)}. If that is your own page behind a proxy, make the proxy keep the Host header (in Vite, ` +
        'changeOrigin: false), or list the origin in csrf.trustedOrigins',
    )
  }
}
