import { hash, randomBytes } from 'node:crypto'
import { cookieValues, MOST_COOKIES_TRIED } from '../http/cookie-header.js'

const CREDENTIAL = /^[\w-]{22}\.[\w-]{43}$/

export const isSessionId = (id: unknown): id is string => typeof id === 'string' && /^[\w-]{22}$/.test(id)
export const newId = (): string => randomBytes(16).toString('base64url')
export const newSecret = (): string => randomBytes(32).toString('base64url')

/** Hashes may be compared with `===`: its timing can tell at most the hash, and that opens nothing. */
export const hashSecret = (secret: string): string => hash('sha256', secret, 'base64url')

export interface Credential {
  readonly id: string
  readonly secret: string
}

export const formatCredential = ({ id, secret }: Credential): string => `${id}.${secret}`

/** The well-formed cookies of this name, so that junk never reaches the store. */
export function readCredentials(header: string | undefined, name: string): Credential[] {
  const credentials: Credential[] = []
  for (const value of cookieValues(header, name)) {
    if (credentials.length < MOST_COOKIES_TRIED && CREDENTIAL.test(value)) {
      credentials.push({ id: value.slice(0, 22), secret: value.slice(23) })
    }
  }
  return credentials
}
