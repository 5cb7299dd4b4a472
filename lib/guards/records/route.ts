import type { FastifyInstance, FastifyRequest, RouteOptions } from 'fastify'
import { configOf } from '../../http/fastify-internals.js'
import { handlerRules, hookRules } from '../rules/known-functions.js'
import type { RouteGuards } from '../rules/progress.js'
import { offers, type Rule } from '../rules/rule.js'
import { GUARDING_HOOKS, PROTECTING_HOOKS } from './app.js'
import { ScopeRecord } from './scope.js'

// We know a guard by its function. Tracers, such as Sentry and @fastify/otel, replace each hook of a route by a wrapper,
// and an app's own `onRoute` hook may overwrite one. So we look at the options before and after each such hook.

/** What `denyByDefault` decided about one method of a route. A rule is its fallback. */
export type Decision = Rule | 'public' | 'guarded'

// The mark is a function, since a deep merge of the options would follow a plain reference for ever. It is enumerable,
// since Fastify copies the config, and plugins copy the options.
const kRoute = Symbol('fastify-auth-suite.route')
const markOn = (holder: object | undefined): RouteRecord | undefined =>
  (holder as { [kRoute]?: () => RouteRecord } | undefined)?.[kRoute]?.()

/** The guards that each list of hooks has held. */
const rulesOfLists = new WeakMap<object, Rule[]>()

const listOf = (option: unknown): unknown[] => [option ?? []].flat()
const isGuard = (value: unknown): boolean => hookRules.has(value as object)

/** Routes may share a list of hooks, as a GET route and its HEAD twin do, and an `onRoute` hook may have emptied it. */
function formerRulesOf(list: unknown, present: Rule[]): Rule[] {
  if (!Array.isArray(list)) return []
  const former = (rulesOfLists.get(list) ?? []).filter(rule => !present.some(each => offers(each, rule)))
  if (present.length > 0) rulesOfLists.set(list, [...new Set([...former, ...present])])
  return former
}

/** What the guards know about one route. Only `decisions` is written elsewhere. */
export class RouteRecord {
  readonly scope: ScopeRecord
  /** Fastify's own object, which later `onRoute` hooks may still change. */
  readonly options: RouteOptions
  /** default-policy.ts: by method. Until a method has one, `denyByDefault` refuses it. */
  readonly decisions = new Map<string, Decision>()
  #url: string | undefined
  #misplacedIn: string | undefined
  /** The rule of the `handle` that the route was declared with. */
  readonly #handlerRule: Rule | undefined
  #lastHandler: unknown
  /** The hooks of each protecting option, as they were last seen. */
  readonly #hooks: Record<string, unknown[]> = {}
  /** Every guard that each protecting option has held. */
  readonly #declared: Record<string, Rule[]> = {}
  /** The functions that an `onRoute` hook has put in a guard's place. */
  readonly #standIns: Map<unknown, Rule>
  #displaced: RouteGuards | undefined
  /** The guards that a framework runs inside the handler, as Nest does. */
  #innerRules: readonly Rule[] = []
  readonly #guardsByMethod = new Map<string, RouteGuards>()
  readonly #mark = (): this => this

  /** An `onRoute` hook may declare a copy of a route under another URL, wrappers and all. That route is the `source`. */
  private constructor(scope: FastifyInstance, options: RouteOptions, source: RouteRecord | undefined) {
    this.scope = ScopeRecord.of(scope)
    this.options = options
    const isSameHandler = source !== undefined && source.#lastHandler === options.handler
    this.#handlerRule = isSameHandler ? source.#handlerRule : handlerRules.get(options.handler)
    this.#standIns = new Map(source === undefined ? [] : source.#standIns)
  }

  /** Returns the record of a request's route. A 404 has none, and a route with no guard may have none. */
  static of(request: FastifyRequest): RouteRecord | undefined {
    return markOn(configOf(request))
  }

  /** Takes a route's options, or a copy of them. @fastify/swagger copies those of a HEAD route to rename it. */
  static ofOptions(options: object): RouteRecord | undefined {
    return markOn(options)
  }

  /** Says whether a route needs a record even if its app has yet to use us: it has a guard, or another route's mark. */
  static isNeededFor(options: RouteOptions): boolean {
    if (kRoute in options || markOn(options.config) || handlerRules.has(options.handler)) return true
    return Object.values(options).some(value => rulesOfLists.has(value as object) || listOf(value).some(isGuard))
  }

  /** Brings the record up to date with the options that an `onRoute` hook got, and makes it if there is none. */
  static update(scope: FastifyInstance, options: RouteOptions): RouteRecord {
    const marked = markOn(options)
    const route = marked?.options === options ? marked : new RouteRecord(scope, options, marked)
    route.#look()
    return route
  }

  #look(): void {
    const { options } = this
    Reflect.set(options, kRoute, this.#mark)
    for (const name of PROTECTING_HOOKS) this.#lookAtHooks(name)
    for (const [name, value] of Object.entries(options)) {
      if (!PROTECTING_HOOKS.includes(name) && listOf(value).some(each => this.#ruleOf(each))) this.#misplacedIn = name
    }
    this.#lastHandler = options.handler
    // A request finds its route by the config. That is a copy, since routes may share one.
    const marked = markOn(options.config)
    const isGuarded = this.#handlerRule !== undefined || this.hookRules.length + this.#innerRules.length > 0
    if (marked !== this && (marked || isGuarded || this.scope.decidingPolicy))
      options.config = Object.assign({}, options.config, { [kRoute]: this.#mark })

    const inPlace = Object.values(this.#hooks).flatMap(hooks => hooks.map(hook => hookRules.get(hook as object)))
    const hooks = Object.values(this.#declared).flatMap(rules => rules.filter(rule => !inPlace.includes(rule)))
    const handler = handlerRules.get(options.handler) === this.handlerRule ? undefined : this.handlerRule
    this.#displaced = hooks.length > 0 || handler !== undefined ? { hooks, handler } : undefined
  }

  #lookAtHooks(name: string): void {
    const given: unknown = Reflect.get(this.options, name)
    const [before, now] = [this.#hooks[name], listOf(given)]
    const added = now.flatMap(hook => (before?.includes(hook) ? [] : (this.#ruleOf(hook) ?? [])))
    let declared = this.#declared[name] ?? formerRulesOf(given, added)
    for (const [index, old] of before?.entries() ?? []) {
      const rule = now.includes(old) ? undefined : this.#ruleOf(old)
      if (rule === undefined) continue
      // A hook that replaces a guard by `anyOf` of that guard and another has said who else may come in.
      if (added.some(each => offers(each, rule))) declared = declared.filter(each => each !== rule)
      else if (before?.length === now.length && !this.#ruleOf(now[index])) this.#standIns.set(now[index], rule)
    }
    this.#declared[name] = [...new Set([...declared, ...added])]
    this.#hooks[name] = now
  }

  #ruleOf(hook: unknown): Rule | undefined {
    return hookRules.get(hook as object) ?? this.#standIns.get(hook)
  }

  /** Notes that a plugin of ours saw the route being declared. Fastify later changes the URL of a prefix's `/`. */
  noteListed(): void {
    this.#url ??= this.options.url
  }

  /** Notes guards that the route's handler enforces by itself. They are listed, and no hook runs them. */
  noteInnerRules(rules: readonly Rule[]): void {
    this.#innerRules = rules
    this.#look()
  }

  get isListed(): boolean {
    return this.#url !== undefined
  }

  get url(): string {
    return this.#url ?? this.options.url
  }

  get methods(): string[] {
    return [this.options.method].flat()
  }

  /** An option that held a guard, though it protects nothing. */
  get misplacedIn(): string | undefined {
    return this.#misplacedIn
  }

  /** The guards that an `onRoute` hook has replaced or removed. What took their place may not call them. */
  get displaced(): RouteGuards | undefined {
    return this.#displaced
  }

  /** A WebSocket goes to `wsHandler`, past the guard in `handler`, so that guard does not count for such a route. */
  get handlerRule(): Rule | undefined {
    return Reflect.get(this.options, 'wsHandler') === undefined ? this.#handlerRule : undefined
  }

  /** The guards that its options have held as hooks. */
  get hookRules(): Rule[] {
    return Object.values(this.#declared).flat()
  }

  /** Its options still hold a guard, or a function that took a guard's place. */
  get hasOwnGuard(): boolean {
    if (this.#innerRules.length > 0) return true
    return (
      this.handlerRule !== undefined || Object.values(this.#hooks).some(hooks => hooks.some(hook => this.#ruleOf(hook)))
    )
  }

  /** Middleware may override a request's method with one that the route lacks. Then all its methods must agree. */
  decisionFor(method: string): Decision | undefined {
    const decision = this.decisions.get(method)
    if (decision !== undefined) return decision
    const [first, another] = new Set(this.methods.map(each => this.decisions.get(each)))
    return this.decisions.size === this.methods.length && another === undefined ? first : undefined
  }

  /** Returns the guards for a request with this method. Only requests ask, so the answer can be kept. */
  guardsOf(method: string): RouteGuards {
    let guards = this.#guardsByMethod.get(method)
    if (guards === undefined) {
      const handler = this.handlerRule
      guards = { hooks: this.rulesFor([method]).filter(rule => rule !== handler), handler }
      this.#guardsByMethod.set(method, guards)
    }
    return guards
  }

  /** Returns every rule that a request with one of these methods must pass. It is complete once the app is ready. */
  rulesFor(methods = this.methods): Rule[] {
    const inScope = this.scope.guardsSoFar()
    const asHooks = GUARDING_HOOKS.flatMap(name => [
      ...inScope.flatMap(({ hook, rule }) => (hook === name ? rule : [])),
      ...(this.#declared[name] ?? []),
    ])
    const others = [...this.#innerRules, this.handlerRule, ...methods.map(method => this.decisionFor(method))]
    return [...new Set([...asHooks, ...others.filter(each => typeof each === 'object')])]
  }
}
