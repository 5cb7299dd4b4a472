// A child scope's mechanism has the last word over a parent's of the same kind, on the same credential. Fastify runs
// both hooks, in the order of their registration, so the later one may have to undo the other's verdict or yield to it.

/** One registration of a mechanism. */
export interface Placement {
  readonly kind: string
  /** How many scopes lie above its own. */
  readonly depth: number
  /** The app has this kind at another depth too. If not, no verdict needs to be kept. */
  hasRival: boolean
}

// The key is the HTTP server, since all the scopes of one app share it.
const placements = new WeakMap<object, Placement[]>()

/** Gives a scope and its parents, the root first. Fastify makes a child scope with its parent as the prototype. */
export function lineage(scope: object | null): object[] {
  return scope === null ? [] : [...lineage(Object.getPrototypeOf(scope) as object | null), scope]
}

/** Notes that a mechanism of this kind serves this scope. */
export function place(scope: { server: object }, kind: string): Placement {
  const placement = { kind, depth: lineage(scope).length, hasRival: false }
  const earlier = placements.get(scope.server) ?? []
  for (const other of earlier) {
    if (other.kind === kind && other.depth !== placement.depth) other.hasRival = placement.hasRival = true
  }
  placements.set(scope.server, [...earlier, placement])
  return placement
}

/** What one mechanism decided about one credential. */
export interface Verdict {
  readonly placement: Placement
  readonly credential: string
  readonly outcome: 'valid' | 'invalid' | 'unavailable'
  /** Takes back what it did to the request, unless something else has changed that since. */
  readonly undo?: (() => void) | undefined
}

/** Adds a verdict to a request's, and undoes those that it overrules. Gives `false` if it is overruled itself. */
export function prevails(verdict: Verdict, verdicts: Verdict[]): boolean {
  const { kind, depth } = verdict.placement
  const rivals = verdicts.filter(other => other.placement.kind === kind && other.credential === verdict.credential)
  verdicts.push(verdict)
  if (rivals.some(other => other.placement.depth > depth)) return false
  for (const other of rivals.reverse()) if (other.placement.depth < depth) other.undo?.()
  return true
}
