import { isPromise } from '../../async/awaitable.js'
import { errors } from '../../reporting/errors.js'
import { parseData, type ParsedData } from './parse-cache.js'
import { TrackedData } from './tracked.js'

/** What it takes to read a session's data. */
export interface DataRules {
  readonly create: () => object
  readonly identify: (data: object) => string | null
  readonly maxSize: number
}

/** A session's encoded data, and the user that `identify` finds in it. */
export interface Content {
  readonly text: string
  readonly user: string | null
  /** The fields whose objects the app kept. If one of them has changed, it was changed in place. */
  readonly fieldsWithSameObject?: readonly string[] | undefined
}

/** Decodes `text` over a new visitor's object, lets `change` alter that, and returns the content of the result. */
export function contentOf(settings: DataRules, text: string | ParsedData, change?: (data: object) => unknown): Content {
  const tracked = new TrackedData(
    settings.create(),
    settings.maxSize,
    typeof text === 'string' ? parseData(text) : text,
  )
  const result = change?.(tracked.data)
  if (isPromise(result)) {
    result.then(undefined, () => undefined)
    throw new errors.InvalidUse('The callback of update() must be synchronous: await what it needs beforehand')
  }
  return {
    text: tracked.encode(),
    user: settings.identify(tracked.data),
    fieldsWithSameObject: change && tracked.fieldsWithSameObject(),
  }
}
