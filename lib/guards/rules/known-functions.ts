import type { Rule } from './rule.js'

// Apps hand our functions back to us, and to Fastify. These say which of ours a function is.

/** The rule of each guard. */
export const hookRules = new WeakMap<object, Rule>()
/** The rule of each handler that enforces one, from `handle`, or from `dispatch` with no plain fallback. */
export const handlerRules = new WeakMap<object, Rule>()
/** The predicates that only a token satisfies. */
export const tokenPredicates = new WeakSet<object>()
