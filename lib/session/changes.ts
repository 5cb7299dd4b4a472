import { setField } from './values.js'

/** Top-level fields that differ between two encodings of a session: their new JSON, or `undefined` if gone. */
export type Changes = Map<string, unknown>

const parse = (text: string): Record<string, unknown> => JSON.parse(text) as Record<string, unknown>

export function changesBetween(before: string, after: string): Changes {
  const changes: Changes = new Map()
  if (before === after) return changes
  const old = new Map(Object.entries(parse(before)))
  for (const [key, json] of Object.entries(parse(after))) {
    if (JSON.stringify(json) !== JSON.stringify(old.get(key))) changes.set(key, json)
    old.delete(key)
  }
  for (const key of old.keys()) changes.set(key, undefined)
  return changes
}

export function withChanges(text: string, changes: Changes): string {
  if (changes.size === 0) return text
  const fields = parse(text)
  for (const [key, json] of changes) setField(fields, key, json)
  return JSON.stringify(fields)
}
