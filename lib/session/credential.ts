import { hash, randomBytes } from 'node:crypto'
import { cookieValues, MOST_COOKIES_TRIED } from '../http/cookie-header.js'

const CREDENTIAL = /^[\w-]{22}\.[\w-]{43}$/

/** Says whether a value has the form of a session's id. */
export const isSessionId = (id: unknown): id is string => typeof id === 'string' && /^[\w-]{22}$/.test(id)
/** Makes a session's public id, of 128 random bits. */
export const newId = (): string => randomBytes(16).toString('base64url')
/** Makes a secret of 256 random bits. Only the cookie holds it. */
export const newSecret = (): string => randomBytes(32).toString('base64url')

/** Gives what a record holds in place of the secret. `===` may compare these: leaking a hash gives away no secret. */
export const hashSecret = (secret: string): string => hash('sha256', secret, 'base64url')

/** The two parts of a session's cookie. */
export interface Credential {
  readonly id: string
  readonly secret: string
}

/** Gives the cookie's value. */
export const formatCredential = ({ id, secret }: Credential): string => `${id}.${secret}`

/** Gives the first few well-formed cookies of this name. Anything else is skipped, so it never reaches the store. */
export function readCredentials(header: string | undefined, name: string): Credential[] {
  const credentials: Credential[] = []
  for (const value of cookieValues(header, name)) {
    if (credentials.length < MOST_COOKIES_TRIED && CREDENTIAL.test(value)) {
      credentials.push({ id: value.slice(0, 22), secret: value.slice(23) })
    }
  }
  return credentials
}
