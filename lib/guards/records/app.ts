import type { FastifyInstance } from 'fastify'
import { onceLogger, type Warn } from '../../reporting/warn-once.js'
import type { Rule } from '../rules/rule.js'

/** The route options in which a guard keeps the handler from running. */
export const PROTECTING_HOOKS = ['onRequest', 'preValidation', 'preHandler']
/** Those, and `protect`, in the order in which `routeAccess()` lists their guards. */
export const GUARDING_HOOKS = ['protect', ...PROTECTING_HOOKS]

/** A guard that was put on a scope. */
export interface ScopeGuard {
  readonly scope: FastifyInstance
  /** One of {@link GUARDING_HOOKS}. */
  readonly hook: string
  readonly rule: Rule
}

const records = new WeakMap<object, AppRecord>()

/** What the guards know about one app. Each field names the one file that writes it. */
export class AppRecord {
  readonly root: FastifyInstance
  readonly logOnce: Warn
  /** attach.ts: this package was imported before the app was made, so we were told of every hook and route. */
  wasSeenBeingMade = false
  /** attach.ts: it has a plugin of ours, or a guard on a scope. */
  isInUse = false
  /** attach.ts: the guards of all its scopes, in the order in which Fastify runs those of one hook. */
  readonly scopeGuards: ScopeGuard[] = []
  /** attach.ts */
  isClosed = false
  /** watch.ts: what to call once the app has closed. */
  readonly closeListeners = new Set<() => void>()
  /** default-policy.ts: the scopes that have `denyByDefault`. */
  readonly scopesWithPolicy: FastifyInstance[] = []
  /** middleware.ts: the engines at whose entrance we stand. Several scopes may share one. */
  readonly guardedEngines = new Set<object>()
  /** exit-check.ts: what has been reported, so that each is reported once. */
  readonly reportedExits = new Set<string>()

  private constructor(root: FastifyInstance) {
    this.root = root
    this.logOnce = onceLogger(root.log, 'error')
  }

  /** It takes the root scope. The HTTP server would be no key: @fastify/restartable gives one server to each new app. */
  static of(root: FastifyInstance): AppRecord {
    let record = records.get(root)
    if (record === undefined) records.set(root, (record = new AppRecord(root)))
    return record
  }
}
