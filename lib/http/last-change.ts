import type { FastifyReply } from 'fastify'
import { isObject } from '../options/options.js'
import { hasSentHeaders, isSentByNode } from './headers.js'

// Changes a response's headers as they leave, after every hook and after any middleware that wraps `writeHead`.

type WriteHead = (this: unknown, status: number, ...rest: unknown[]) => unknown

/** `writeHead` takes its headers as an object, as a list of pairs, or as a flat list of names and values. */
function headerPairs(headers: object): [string, unknown][] {
  if (!Array.isArray(headers)) return Object.entries(headers)
  if (Array.isArray(headers[0])) return headers as [string, unknown][]
  return headers.flatMap((name: string, index) =>
    index % 2 === 0 ? [[name, headers[index + 1]] as [string, unknown]] : [],
  )
}

/** Sets the headers that `writeHead` was given on the response, where they replace those of the same names. */
function moveToRaw(raw: FastifyReply['raw'], headers: object): void {
  const pairs = headerPairs(headers)
  for (const [name] of pairs) raw.removeHeader(name)
  for (const [name, value] of pairs) {
    const lines = raw.hasHeader(name) ? [raw.getHeader(name), value].flat().map(String) : value
    raw.setHeader(name, lines as string | string[])
  }
}

/** A change to a response's headers as they leave. */
interface LastChange {
  /** Takes the object that `writeHead` was given. If it returns headers, those leave and `amend` is skipped, which is quicker. */
  settle?(given: Record<string, unknown>): Record<string, unknown> | undefined
  /** It finds all the headers on `reply.raw`. */
  amend(): void
  /** Middleware is about to see the amended headers. `amend` is called once more after it. */
  beforeMiddleware?(): void
  /** The headers have left. */
  afterwards?(): void
}

/**
 * Repeats the change beneath middleware that wrapped `writeHead` before we did, as caches and on-headers do. Every such wrapper
 * ends in the HTTP/2 stream's `respond`, or in Node's `_storeHeader`. Returns `false` if the response has neither.
 * Test: "middleware that wraps writeHead can neither read our cookie nor undo our policy".
 */
function repeatBeneathMiddleware(raw: FastifyReply['raw'], change: LastChange): boolean {
  const stream: unknown = Reflect.get(raw, 'stream')
  const [owner, name] = isObject(stream) ? [stream, 'respond'] : [raw, '_storeHeader']
  const lastStep: unknown = Reflect.get(owner, name)
  // Other runtimes have the method too, and send without it.
  if (typeof lastStep !== 'function' || 'bun' in process.versions || 'deno' in process.versions) return false
  return Reflect.set(owner, name, (...args: unknown[]): unknown => {
    // Both are passed the object in which the response keeps its headers, so they see what this sets.
    change.amend()
    const result: unknown = lastStep.apply(owner, args)
    change.afterwards?.()
    return result
  })
}

/**
 * Changes the headers as they leave. No hook runs that late: a later `onSend` hook, a returned `Response` and a hijacked
 * reply can all set headers, and they all end in `raw.writeHead`.
 * Test: "a guarded response is private, whoever sets the header".
 */
export function beforeHeaders({ raw }: FastifyReply, change: LastChange): void {
  const { writeHead } = raw as { writeHead: WriteHead }
  const hasMiddleware = Object.hasOwn(raw, 'writeHead') && repeatBeneathMiddleware(raw, change)
  // V8 takes a function that is written straight into a property for long-lived, and the whole request would then
  // outlive its garbage collection. Declaring it first makes a login about a fifth cheaper.
  ;(raw as { writeHead: WriteHead }).writeHead = writeAmended
  function writeAmended(this: unknown, status: number, first: unknown, second: unknown): unknown {
    if (hasSentHeaders(raw)) return writeHead.call(this, status, first, second)
    // A serverless host may ignore the argument, and read the headers from its response.
    const settled = isObject(first) && !hasMiddleware && isSentByNode(raw) ? change.settle?.(first) : undefined
    if (settled === undefined) {
      moveToRaw(raw, (typeof first === 'object' && first) || (second ?? {}))
      change.amend()
      if (hasMiddleware) change.beforeMiddleware?.()
    }
    const result = writeHead.call(this, status, settled ?? (typeof first === 'string' ? first : undefined))
    // Such a host's `writeHead` may not end in Node's either.
    if (hasMiddleware && !hasSentHeaders(raw) && !isSentByNode(raw)) change.amend()
    change.afterwards?.()
    return result
  }
}
