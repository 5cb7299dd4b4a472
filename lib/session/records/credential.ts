import { hash } from 'node:crypto'
import type { FastifyRequest } from 'fastify'
import { cookieValues, MOST_COOKIES_TRIED } from '../../http/cookie-header.js'
import { randomText } from '../../values/random-text.js'

const CREDENTIAL = /^[\w-]{22}\.[\w-]{43}$/

/** Makes a session's public id, of 128 random bits. */
export const newId = (): string => randomText(16)
/** How a session's credential travels. A session keeps to the way that it began with. */
export type Via = 'cookie' | 'header'

// A header session's secret is hashed with this in front, and is sent without it. So a cookie's value opens nothing in
// the header, nor the other way round, and the record needs no field for it.
const HEADER_MARK = 'header:'

/** Makes a secret of 256 random bits. Only the client holds it. */
export const newSecret = (via: Via = 'cookie'): string => (via === 'header' ? HEADER_MARK : '') + randomText(32)

/** Returns what a record holds in place of the secret. `===` may compare these: leaking a hash reveals no secret. */
export const hashSecret = (secret: string): string => hash('sha256', secret, 'base64url')

/** The two parts of what the client sends. */
export interface Credential {
  readonly id: string
  readonly secret: string
}

/** Returns the value of the cookie or header. */
export const formatCredential = ({ id, secret }: Credential): string => `${id}.${secret.slice(-43)}`

/** Returns the first few well-formed cookies of this name. Anything else is skipped, so it never reaches the store. */
function readCredentials(header: string | undefined, name: string): Credential[] {
  const credentials: Credential[] = []
  for (const value of cookieValues(header, name)) {
    if (credentials.length < MOST_COOKIES_TRIED && CREDENTIAL.test(value)) {
      credentials.push({ id: value.slice(0, 22), secret: value.slice(23) })
    }
  }
  return credentials
}

/** Returns the credential in a header's value. The list is empty if that is not well formed. */
function readHeaderCredential(value: string): Credential[] {
  return CREDENTIAL.test(value) ? [{ id: value.slice(0, 22), secret: HEADER_MARK + value.slice(23) }] : []
}

/** The names of a session's cookie and, if it has one, its header. */
interface Carriers {
  readonly cookie: { readonly name: string }
  readonly header: { readonly name: string } | undefined
}

const headerValue = ({ header }: Carriers, request: FastifyRequest): string =>
  (header && request.headers[header.name]?.toString()) ?? ''

/** Says which way a request came. If it has the session's header, its cookie is not read at all. */
export const viaOf = (carriers: Carriers, request: FastifyRequest): Via =>
  headerValue(carriers, request) === '' ? 'cookie' : 'header'

/** Returns the well-formed credentials that a request carries in this way. */
export function credentialsOf(carriers: Carriers, request: FastifyRequest, via: Via): Credential[] {
  return via === 'cookie'
    ? readCredentials(request.headers.cookie, carriers.cookie.name)
    : readHeaderCredential(headerValue(carriers, request))
}
