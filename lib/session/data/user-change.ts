import { isObject } from '../../options/options.js'
import { type Content, contentOf, type DataRules } from './content.js'
import { type Changes, changesBetween, parse, withChanges } from './merge.js'
import { setField } from './values.js'

// Decides which fields survive when a session's user is changed by assignment.

/** Says whether stored JSON is an object of the app's, and not a list or a tag. */
const hasFields = (json: unknown): json is Record<string, unknown> => isObject(json) && !('$' in json)

function assignedWithin(before: unknown, after: unknown, fresh: unknown): unknown {
  if (typeof after !== 'object' || after === null || typeof before !== 'object' || before === null) return after
  if (!hasFields(before) || !hasFields(after)) return fresh
  const kept = hasFields(fresh) ? { ...fresh } : {}
  const own = (fields: Record<string, unknown>, key: string) => (Object.hasOwn(fields, key) ? fields[key] : undefined)
  for (const [key, json] of Object.entries(after)) {
    const old = own(before, key)
    if (JSON.stringify(json) !== JSON.stringify(old)) setField(kept, key, assignedWithin(old, json, own(kept, key)))
  }
  return kept
}

/**
 * For fields that were changed in place, returns each one's value in `fresh` with only the assignments made inside it.
 * After `user.id = 2`, that is `{ id: 2 }`. A list, Map or Set that was changed is dropped whole.
 */
function assignmentsWithin(fields: string[], before: string, after: string, fresh: string): Changes {
  const [old, changed, defaults] = [parse(before), parse(after), parse(fresh)]
  return new Map(fields.map(key => [key, assignedWithin(old[key], changed[key], defaults[key])]))
}

/**
 * Returns the content for a session whose user was changed or logged out by assignment, or in `update()`. Only what the
 * request assigned is kept. An object that was changed in place still holds the old user's data, so it is dropped.
 */
export function assignedContent(
  settings: DataRules,
  write: Content & { baseline: string },
  merged: Content,
  updated: Content,
): Content {
  const assigned = changesBetween(write.baseline, write.text)
  const inPlace = new Set((write.fieldsWithSameObject ?? [...assigned.keys()]).filter(key => assigned.has(key)))
  for (const [key, json] of changesBetween(merged.text, updated.text)) {
    if (!updated.fieldsWithSameObject?.includes(key)) inPlace.delete(key)
    else if (!assigned.has(key) || inPlace.has(key)) inPlace.add(key)
    assigned.set(key, json)
  }
  for (const key of inPlace) assigned.delete(key)
  const content = contentOf(settings, withChanges('{}', assigned))
  if (content.user === updated.user) return content
  // `identify` reads inside one of the dropped objects, as after `auth.user.id = other`.
  const inner = assignmentsWithin([...inPlace], write.baseline, updated.text, content.text)
  return contentOf(settings, withChanges(content.text, inner))
}
