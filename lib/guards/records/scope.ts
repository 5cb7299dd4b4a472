import type { FastifyInstance } from 'fastify'
import { lineage, rootOf } from '../../auth/per-app.js'
import { hooksOf } from '../../http/fastify-internals.js'
import { hookRules } from '../rules/known-functions.js'
import type { Rule } from '../rules/rule.js'
import { AppRecord, GUARDING_HOOKS, type ScopeGuard } from './app.js'

/** One entry of `denyByDefault`'s option `public`. With no method, it covers all. */
export interface PublicEntry {
  readonly method: string | undefined
  readonly path: string
}

/** The options of one registration of `denyByDefault`. */
export interface DefaultPolicy {
  readonly scope: FastifyInstance
  readonly fallback: Rule | undefined
  readonly publicEntries: readonly PublicEntry[]
}

/** The guards in the arguments of `setNotFoundHandler`. */
export interface NotFoundGuards {
  readonly guards: readonly ScopeGuard[]
  readonly handlerRule: Rule | undefined
}

const records = new WeakMap<object, ScopeRecord>()

/** What the guards know about one scope. Each field names the one file that writes it. */
export class ScopeRecord {
  readonly instance: FastifyInstance
  readonly app: AppRecord
  /** default-policy.ts: the `denyByDefault` that was registered in this very scope. */
  policy: DefaultPolicy | undefined
  /** not-found.ts: the not-found handler that was set on this very scope. */
  notFound: NotFoundGuards | undefined
  /** middleware.ts: we stand at the entrance of its middleware, or it has none. */
  isMiddlewareGuarded = false
  #servesSomething = false
  #settledGuards: readonly ScopeGuard[] | undefined

  private constructor(instance: FastifyInstance) {
    this.instance = instance
    this.app = AppRecord.of(rootOf(instance))
  }

  static of(instance: FastifyInstance): ScopeRecord {
    let record = records.get(instance)
    if (record === undefined) records.set(instance, (record = new ScopeRecord(instance)))
    return record
  }

  /** This scope and its parents, the root first. */
  get lineage(): ScopeRecord[] {
    return lineage(this.instance).flatMap(each => ('server' in each ? ScopeRecord.of(each as FastifyInstance) : []))
  }

  /** It, or a scope below it, has a route, a not-found handler or middleware. */
  get servesSomething(): boolean {
    return this.#servesSomething
  }

  noteSomethingServed(): void {
    if (!this.#servesSomething) for (const each of this.lineage) each.#servesSomething = true
  }

  /** The innermost `denyByDefault` that covers this scope. */
  get decidingPolicy(): DefaultPolicy | undefined {
    return this.lineage.findLast(each => each.policy)?.policy
  }

  /** Returns the guards that `protect` and `addHook` have put on this scope and its parents so far. */
  guardsSoFar(): ScopeGuard[] {
    const scopes = lineage(this.instance)
    const missed = this.app.wasSeenBeingMade ? [] : this.lineage.flatMap(each => guardsInOwnHooks(each.instance))
    return [...missed, ...this.app.scopeGuards.filter(each => scopes.includes(each.scope))]
  }

  /** The same, for requests: it cannot change once the app has booted. */
  get guards(): readonly ScopeGuard[] {
    return (this.#settledGuards ??= this.guardsSoFar())
  }
}

/**
 * Returns the guards that Fastify lists for a scope and not for its parent. An app that was made before this package was
 * imported, as under @fastify/autoload, may have been given a guard before we could be told.
 */
function guardsInOwnHooks(scope: FastifyInstance): ScopeGuard[] {
  const [own, parents] = [hooksOf(scope), hooksOf(Object.getPrototypeOf(scope) as object)]
  const count = (list: unknown[] = [], wanted: unknown) => list.filter(each => each === wanted).length
  return GUARDING_HOOKS.flatMap(hook =>
    (own?.[hook] ?? []).flatMap(each => {
      const rule = hookRules.get(each as object)
      return rule && count(own?.[hook], each) > count(parents?.[hook], each) ? { scope, hook, rule } : []
    }),
  )
}
