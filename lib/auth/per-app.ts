/** Returns a scope and its parents, the root first. Fastify makes a child scope with its parent as the prototype. */
export function lineage(scope: object | null): object[] {
  return scope === null ? [] : [...lineage(Object.getPrototypeOf(scope) as object | null), scope]
}

export function rootOf<Scope extends { server: object }>(scope: Scope): Scope {
  return lineage(scope).find(each => 'server' in each) as Scope
}

/**
 * Makes a getter for state that all the scopes of one app share. The state lives on the root scope, and children inherit
 * it. The HTTP server is no key for it: @fastify/restartable gives one server to each new app.
 */
export function perApp<State>(name: string, make: () => State): (scope: { server: object }) => State {
  const key = Symbol(`fastify-auth-suite.${name}`)
  return scope => {
    if (!(key in scope)) Object.defineProperty(rootOf(scope), key, { value: make() })
    return Reflect.get(scope, key) as State
  }
}
