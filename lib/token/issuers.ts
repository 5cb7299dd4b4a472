import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import type { TokenVerifierOptions } from '../../types/token.js'
import { after, within } from '../awaitable.js'
import { peek } from './signature.js'

// One scope may have a registration for each of several issuers, all reading the same header or cookie. A token's `iss`
// says which of them checks it. That claim is not verified yet, so it only picks the keys that must have signed it.

interface Member {
  readonly issuer: TokenVerifierOptions['issuer']
  readonly timeout: number
}

/** `mine`: this registration checks the token. `theirs`: another one does. `nobody`: none takes this issuer. */
export type Ownership = 'mine' | 'theirs' | 'nobody'

/** A function that fails counts as a yes. Its own registration then asks again, and reports the outage. */
async function accepts({ issuer, timeout }: Member, iss: string): Promise<boolean> {
  try {
    return typeof issuer === 'function' && (await within<unknown>(timeout, 'issuer', issuer(iss))) === true
  } catch {
    return true
  }
}

/** Those that list the issuer come first, then those whose function accepts it, and last those that take any issuer. */
function ownersOf(iss: unknown, members: Member[]): Awaitable<Member[]> {
  const takesAny = members.filter(({ issuer }) => issuer === undefined)
  if (typeof iss !== 'string') return takesAny
  const listing = members.filter(({ issuer }) => [issuer].flat().includes(iss))
  if (listing.length > 0) return listing
  return Promise.all(members.map(member => accepts(member, iss))).then(answers =>
    answers.includes(true) ? members.filter((_, index) => answers[index]) : takesAny,
  )
}

interface Group {
  readonly members: Member[]
  readonly lastAsked: WeakMap<FastifyRequest, { token: string; owners: Awaitable<Member[]> }>
}

const groups = new WeakMap<object, Map<string, Group>>()

/** Adds a registration to those of its scope that read the same `source`. Gives the function that says whose a token is. */
export function joinIssuers(
  scope: object,
  source: string,
  member: Member,
): (token: string, request: FastifyRequest) => Awaitable<Ownership> {
  const bySource = groups.get(scope) ?? new Map<string, Group>()
  const group: Group = bySource.get(source) ?? { members: [], lastAsked: new WeakMap() }
  groups.set(scope, bySource.set(source, group))
  group.members.push(member)

  return (token, request) => {
    if (group.members.length === 1) return 'mine'
    let asked = group.lastAsked.get(request)
    if (asked?.token !== token) {
      asked = { token, owners: ownersOf(peek(token)?.payload.iss, group.members) }
      group.lastAsked.set(request, asked)
    }
    return after(asked.owners, owners => (owners.includes(member) ? 'mine' : owners.length > 0 ? 'theirs' : 'nobody'))
  }
}
