import type { FastifyReply } from 'fastify'
import type { Options } from '../options.js'
import { headerLines, PRINTABLE, setHeaderLines } from './headers.js'

export function realmOf(options: Options<{ realm?: string | undefined }>, fallback: string): string {
  return options.text('realm', PRINTABLE, 'one line of ASCII, since browsers disagree on other text') ?? fallback
}

/** RFC 9110, 11.6.1. */
export function formatChallenge(scheme: string, parameters: Record<string, string>): string {
  const pairs = Object.entries(parameters).map(([name, value]) => `${name}="${value.replace(/["\\]/g, '\\$&')}"`)
  return `${scheme} ${pairs.join(', ')}`
}

/** Each challenge gets its own header line, since browsers read only one from a line. */
export function addChallenge(reply: FastifyReply, challenge: string): void {
  const lines = headerLines(reply, 'www-authenticate')
  if (!lines.includes(challenge)) setHeaderLines(reply, 'www-authenticate', [...lines, challenge])
}
