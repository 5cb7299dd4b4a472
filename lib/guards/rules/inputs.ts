import type { FastifyRequest } from 'fastify'
import { isObject } from '../../options/options.js'
import { areSame } from './answers.js'
import { progressOf } from './progress.js'

// Tells whether a parser, a schema or a hook has changed what the client sent since a loader saw it.

/** A client chooses the size of its body and, in GraphQL, the number of checks. This bounds their product. */
const MOST_VALUES_FOR_A_REQUEST = 250_000

/** Parsers make lists, and objects with no class. Those of the router and of the query have an empty prototype. */
const isParsed = (value: unknown): value is object =>
  Array.isArray(value) ||
  (isObject(value) && Object.getPrototypeOf(Object.getPrototypeOf(value) ?? Object.prototype) === null)

/** Lists the params, the query and the body, at any depth. Returns nothing once the request has had its share of that work. */
export function inputsOf(request: FastifyRequest): unknown[] | undefined {
  const { params, query, body } = request
  const [inputs, progress] = [[] as unknown[], progressOf(request)]
  // A loop and not a recursion, since the client chooses the depth. A set visits what is added to it, and each only once.
  const parts = new Set<object>([[params, query, body]])
  // A validator may have made these instances of its classes. Any deeper instance, such as a file, counts as one value.
  for (const root of [params, query, body]) if (isObject(root) && !ArrayBuffer.isView(root)) parts.add(root)
  for (const part of parts) {
    const values: unknown[] = Array.isArray(part) ? part : Object.entries(part).flat()
    progress.valuesListed += values.length
    if (progress.valuesListed > MOST_VALUES_FOR_A_REQUEST) return undefined
    inputs.push(values.length)
    for (const value of values) {
      if (isParsed(value)) parts.add(value)
      inputs.push(isParsed(value) ? parts.size : value)
    }
  }
  return inputs
}

/** A schema that turns '7' into 7 has changed nothing that is worth a second query. */
const isSameInput = (before: unknown, now: unknown): boolean =>
  Object.is(before, now) || (typeof now === 'number' && before === String(now))

/** What could not be listed counts as changed. The loader then runs for each check, as a `permit` does. */
export function hasSameInputs(before: unknown[] | undefined, request: FastifyRequest): boolean {
  const now = before && inputsOf(request)
  return before !== undefined && now !== undefined && areSame(before, now, isSameInput)
}
