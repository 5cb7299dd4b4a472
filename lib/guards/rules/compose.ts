import { both, either } from './check.js'
import type { Check, Rule, TokenScopes } from './rule.js'

export const simpleRule = (name: string, check: Check, scopes?: TokenScopes): Rule => ({
  name,
  check,
  early: check,
  alternatives: [scopes],
})

/** Adds a check to a rule. One that may read the request's body is never early, and nor is anything after it. */
export function ruleWith(rule: Rule, step: string, next: Check, needsBody = false): Rule {
  const { hasValue = false, hasLoader = false, mayHide = false } = rule
  const joined = both(rule.check, next)
  // The value must reach `next` even if the caller has no use for it.
  const check: Check = hasValue ? (auth, request, keep, carrier = {}) => joined(auth, request, keep, carrier) : joined
  const early = needsBody || rule.early !== rule.check ? rule.early : check
  return { name: `${rule.name}.${step}`, check, early, alternatives: rule.alternatives, hasValue, hasLoader, mayHide }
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
    hasLoader: rules.some(rule => rule.hasLoader),
    mayHide: rules.some(rule => rule.mayHide),
    choices: rules,
  }
}
