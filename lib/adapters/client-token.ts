import { isObject } from '../options/options.js'
import { bearerHeader } from '../wiring/raw-auth.js'

/** Returns the values of the fields that have this name, in any letter case. */
function fieldsNamed(fields: unknown, name: string): unknown[] {
  return Object.entries(isObject(fields) ? fields : {}).flatMap(([key, value]) =>
    key.toLowerCase() === name ? [value] : [],
  )
}

/**
 * Returns the `Authorization` header for the token in what a client sent as it connected, if there is one. A browser
 * cannot set that header on a WebSocket, and each framework's users spell its stand-in differently.
 */
export function authorizationIn(params: unknown): string | undefined {
  const inHeaders = fieldsNamed(params, 'headers').flatMap(headers => fieldsNamed(headers, 'authorization'))
  const found = [...fieldsNamed(params, 'token'), ...fieldsNamed(params, 'authorization'), ...inHeaders]
  return found.map(bearerHeader).find(header => header !== undefined)
}

const foundInInit = new WeakMap<object, string | undefined>()

/** The same for mercurius's `connection_init`, which each guarded field asks about, and whose size a stranger chooses. */
export function authorizationInInit(init: unknown): string | undefined {
  if (!isObject(init)) return undefined
  if (!foundInInit.has(init)) foundInInit.set(init, authorizationIn(init))
  return foundInInit.get(init)
}
