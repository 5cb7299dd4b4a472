import type { FastifyRequest } from 'fastify'
import type { CsrfOption } from '../../types/browser.js'
import type { Options } from '../options.js'

export type CrossSiteCheck = (request: FastifyRequest) => boolean

// A host name has at most 253 characters. A far longer one can be slow to parse.
const LONGEST_ORIGIN = 512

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
  if (!Array.isArray(trustedOrigins) || !trustedOrigins.every(isOrigin)) {
    nested.fail(
      'trustedOrigins',
      "must list full origins as browsers send them, such as 'https://app.example.com': " +
        'in lower case, with no path, final slash, default port or wildcard',
    )
  }
  const trusted = new Set<string>(trustedOrigins)

  return request => {
    const { method, headers } = request.raw
    if ((method === 'GET' || method === 'HEAD' || method === 'OPTIONS') && headers.upgrade === undefined) return false
    const { origin, 'sec-fetch-site': site } = headers
    if (site === 'same-origin' || site === 'none') return false
    if (site === undefined && (origin === undefined || isOwnOrigin(origin, request))) return false
    return !(origin !== undefined && trusted.has(origin)) && request.routeOptions.config.csrf !== false
  }
}
