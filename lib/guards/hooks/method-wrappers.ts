import type { FastifyInstance } from 'fastify'

// Tracers replace `addHook` and `setNotFoundHandler` by functions that wrap each hook before Fastify gets it. We know a
// guard only by its own function, so our wrapper of those methods must be the outermost one.

/** Stands around one method of a scope. `proceed` calls what was there before. */
export type MethodWrapper = (scope: FastifyInstance, args: unknown[], proceed: (args: unknown[]) => unknown) => unknown
type ScopeMethod = (...args: unknown[]) => unknown

/** What each of our proxies calls. A mark on the function would also show through a tracer's proxy around ours. */
const wrappers = new WeakMap<object, MethodWrapper>()

/** A proxy keeps the method's name, its length and its properties, such as those of a test's mock. */
function wrapped(method: ScopeMethod, wrapper: MethodWrapper): ScopeMethod {
  if (typeof method !== 'function' || wrappers.get(method) === wrapper) return method
  const proxy = new Proxy(method, {
    apply: (target, scope: FastifyInstance, args: unknown[]) =>
      wrapper(scope, args, given => Reflect.apply(target, scope, given)),
  })
  wrappers.set(proxy, wrapper)
  return proxy
}

/** Wraps a method, and leaves it an ordinary property. */
export function wrapMethod(scope: object, name: string, wrapper: MethodWrapper, method?: ScopeMethod): void {
  const value = wrapped(method ?? (Reflect.get(scope, name) as ScopeMethod), wrapper)
  Object.defineProperty(scope, name, { value, configurable: true, enumerable: true, writable: true })
}

/** Wraps a method, and whatever is assigned to it later, here or in a child scope. The property becomes an accessor. */
export function keepMethodWrapped(scope: object, name: string, wrapper: MethodWrapper, method?: ScopeMethod): void {
  const value = wrapped(method ?? (Reflect.get(scope, name) as ScopeMethod), wrapper)
  Object.defineProperty(scope, name, {
    configurable: true,
    enumerable: true,
    get: () => value,
    set(this: object, replacement: ScopeMethod) {
      keepMethodWrapped(this, name, wrapper, replacement)
    },
  })
}

/**
 * Wraps a function that is about to be assigned to a method. That takes an accessor, which a test could not mock. So the
 * property is an ordinary one again after the assignment, or after this tick if there is none.
 */
export function wrapNextAssignment(scope: object, name: string, wrapper: MethodWrapper): void {
  const current = Reflect.get(scope, name) as ScopeMethod
  const get = () => current
  const set = (method: ScopeMethod) => wrapMethod(scope, name, wrapper, method)
  Object.defineProperty(scope, name, { configurable: true, enumerable: true, get, set })
  queueMicrotask(() => Object.getOwnPropertyDescriptor(scope, name)?.get === get && set(current))
}
