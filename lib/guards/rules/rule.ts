import { both, type Check, either } from './check.js'

/** The scopes that a guard asks of a token. It is `undefined` if the guard may accept other mechanisms too. */
export type TokenScopes = readonly string[] | undefined

/** All that is known about a guard. */
export interface Rule {
  /** For `routeAccess()` and the log. */
  readonly name: string
  readonly check: Check
  /** The part of `check` ahead of any `permit`, which can run before the body is read. It may be the whole. */
  readonly early: Check
  /** For OpenAPI: a request passes by meeting any one of these. */
  readonly alternatives: readonly TokenScopes[]
}

/** The rule of each hook that enforces one. */
export const hookRules = new WeakMap<object, Rule>()
/** The rule of each handler that enforces one, from `handle`, or from `dispatch` with no plain fallback. */
export const handlerRules = new WeakMap<object, Rule>()
/** The predicates that only a token satisfies. */
export const tokenPredicates = new WeakSet<object>()

export const simpleRule = (name: string, check: Check, scopes?: TokenScopes): Rule => ({
  name,
  check,
  early: check,
  alternatives: [scopes],
})

/** Adds a check to a rule. One that may read the request's body is never early, and nor is anything after it. */
export function ruleWith(rule: Rule, step: string, next: Check, needsBody = false): Rule {
  const check = both(rule.check, next)
  const early = needsBody || rule.early !== rule.check ? rule.early : check
  return { name: `${rule.name}.${step}`, check, early, alternatives: rule.alternatives }
}

export function anyRule(rules: readonly Rule[]): Rule {
  if (rules.length === 1 && rules[0] !== undefined) return rules[0]
  const check = either(rules.map(rule => rule.check))
  const early = rules.every(rule => rule.early === rule.check) ? check : either(rules.map(rule => rule.early))
  return {
    name: `anyOf(${rules.map(rule => rule.name).join(', ')})`,
    check,
    early,
    alternatives: rules.flatMap(rule => rule.alternatives),
  }
}

/** The route options in which a guard keeps the handler from running. */
export const PROTECTING_HOOKS = ['onRequest', 'preValidation', 'preHandler']
