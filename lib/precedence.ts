import type { Placement } from './placement.js'

// A child scope's mechanism has the last word over a parent's of the same kind, on the same credential. Fastify runs
// both hooks, in the order of their registration, so the later one may have to undo the other's verdict or yield to it.

/** What one mechanism decided about one credential. */
export interface Verdict {
  readonly placement: Placement
  readonly credential: string
  readonly outcome: 'valid' | 'invalid' | 'unavailable'
  /** Takes back what it did to the request, unless something else has changed that since. */
  readonly overrule: () => void
}

/** Adds a verdict to a request's, and undoes those that it overrules. Gives `false` if it is overruled itself. */
export function prevails(verdict: Verdict, verdicts: Verdict[]): boolean {
  const { kind, depth } = verdict.placement
  const rivals = verdicts.filter(other => other.placement.kind === kind && other.credential === verdict.credential)
  verdicts.push(verdict)
  if (rivals.some(other => other.placement.depth > depth)) return false
  for (const other of rivals.reverse()) if (other.placement.depth < depth) other.overrule()
  return true
}
