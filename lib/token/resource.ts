import type { FastifyReply } from 'fastify'
import { progressOf } from '../guards/rules/progress.js'
import { formatParameters } from '../http/auth-headers.js'
import { isResponse, rawHeaderLines } from '../http/headers.js'
import { beforeHeaders } from '../http/last-change.js'

// Points a refused client to a protected resource's metadata (RFC 9728, 5.1).

export interface Resource {
  /** The resource's path as this server sees it, with no final slash. */
  readonly path: string
  readonly metadataUrl: string
}

const isBearer = (challenge: string): boolean => /^bearer\b/i.test(challenge)

function withParameters(challenge: string, parameters: Record<string, string>): string {
  const added = Object.entries(parameters).filter(([name]) => !new RegExp(`[ ,]${name}=`).test(challenge))
  if (added.length === 0) return challenge
  return `${challenge}${challenge.includes('=') ? ', ' : ' '}${formatParameters(Object.fromEntries(added))}`
}

function amendChallenges({ raw, request }: FastifyReply, { metadataUrl }: Resource, status: number): void {
  const lines = rawHeaderLines(raw, 'www-authenticate')
  const scope = status === 401 ? progressOf(request).neededScopes?.join(' ') : undefined
  const parameters = { ...(scope !== undefined && { scope }), resource_metadata: metadataUrl }
  const bearers = status === 401 && !lines.some(isBearer) ? ['Bearer'] : lines.filter(isBearer)
  if (bearers.length === 0) return
  // MCP's client reads only the first challenge.
  const amended = [...bearers.map(each => withParameters(each, parameters)), ...lines.filter(each => !isBearer(each))]
  raw.setHeader('www-authenticate', amended)
}

/** Runs in `onSend`. A mechanism may add its challenge in a later hook, so they are amended as the headers leave. */
export function pointToMetadata(resources: readonly Resource[], reply: FastifyReply, payload: unknown): void {
  const status = isResponse(payload) ? payload.status : reply.statusCode
  if (status !== 401 && status !== 403) return
  const path = `${reply.request.originalUrl.replace(/\?.*/s, '')}/`
  const [resource] = resources
    .filter(each => path.startsWith(`${each.path}/`))
    .sort((a, b) => b.path.length - a.path.length)
  if (resource !== undefined) beforeHeaders(reply, { amend: () => amendChallenges(reply, resource, status) })
}
