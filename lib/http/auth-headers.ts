import type { FastifyReply } from 'fastify'
import type { Options } from '../options/options.js'
import { headerLines, PRINTABLE, setHeaderLines } from './headers.js'

export function realmOf(options: Options<{ realm?: string | undefined }>, fallback: string): string {
  return options.text('realm', PRINTABLE, 'one line of ASCII, since browsers disagree on other text') ?? fallback
}

/** Returns the parameters of a challenge, with their values quoted (RFC 9110, 11.6.1). */
export function formatParameters(parameters: Record<string, string>): string {
  return Object.entries(parameters)
    .map(([name, value]) => `${name}="${value.replace(/["\\]/g, '\\$&')}"`)
    .join(', ')
}

/** Returns one challenge for `WWW-Authenticate`. */
export function formatChallenge(scheme: string, parameters: Record<string, string>): string {
  return `${scheme} ${formatParameters(parameters)}`
}

/** Each challenge gets its own header line, since browsers read only one from a line. */
export function addChallenge(reply: FastifyReply, challenge: string): void {
  const lines = headerLines(reply, 'www-authenticate')
  if (!lines.includes(challenge)) setHeaderLines(reply, 'www-authenticate', [...lines, challenge])
}

/** Makes a reader of one scheme's credentials (RFC 9110, 11.4). It returns `undefined` for another scheme's header. */
export function schemeReader(scheme: string): (header: string | undefined) => string | undefined {
  const start = new RegExp(`^${scheme}(?:[ \\t]|$)`, 'i')
  return header => (header !== undefined && start.test(header) ? header.slice(scheme.length + 1).trim() : undefined)
}

export const bearerCredentials = schemeReader('Bearer')
