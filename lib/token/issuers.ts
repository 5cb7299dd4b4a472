import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import type { TokenVerifierOptions } from '../../types/token.js'
import { after, within } from '../async/awaitable.js'
import type { Warn } from '../reporting/warn-once.js'
import { peek } from './signature.js'

// One scope may have a registration for each of several issuers, all reading the same header or cookie. A token's `iss`
// says which of them checks it. That claim is not verified yet, so it only picks the keys that must have signed it.

/** The source of every `webToken`. Their getters may or may not read the same place. */
export const ANY_GETTER = 'getToken'

interface Member {
  readonly issuer: TokenVerifierOptions['issuer']
  readonly timeout: number
}

/** Which registration checks a token. `nobody` means that none takes its issuer. */
export type Ownership = 'this-registration' | 'another-registration' | 'nobody'

/**
 * Finds the registrations that check an issuer's tokens. They are those that list the issuer. If none does, they are
 * those whose function accepts it, and failing that those with no `issuer` option. It rejects if any function fails:
 * that one might have claimed the issuer, and another's keys must not sign for it meanwhile.
 */
function ownersOf(iss: unknown, members: Member[]): Awaitable<Member[]> {
  const takesAny = members.filter(({ issuer }) => issuer === undefined)
  if (typeof iss !== 'string') return takesAny
  const listing = members.filter(({ issuer }) => [issuer].flat().includes(iss))
  if (listing.length > 0) return listing

  const accepts = async ({ issuer, timeout }: Member): Promise<boolean> =>
    typeof issuer === 'function' && (await within<unknown>(timeout, 'issuer', issuer(iss))) === true
  return Promise.all(members.map(accepts)).then(answers =>
    answers.includes(true) ? members.filter((_, index) => answers[index]) : takesAny,
  )
}

function ownership(member: Member, owners: Member[]): Ownership {
  return owners.includes(member) ? 'this-registration' : owners.length > 0 ? 'another-registration' : 'nobody'
}

interface Group {
  readonly members: Member[]
  readonly lastAsked: WeakMap<FastifyRequest, { token: string; owners: Awaitable<Member[]> }>
}

const groups = new WeakMap<object, Map<string, Group>>()

/** Adds a registration to those of its scope that read the same `source`. Returns the function that says whose a token is. */
export function joinIssuers(
  scope: object,
  source: string,
  member: Member,
  warn: Warn,
): (token: string, request: FastifyRequest) => Awaitable<Ownership> {
  const bySource = groups.get(scope) ?? new Map<string, Group>()
  const group: Group = bySource.get(source) ?? { members: [], lastAsked: new WeakMap() }
  groups.set(scope, bySource.set(source, group))
  const sharesIssuer = ({ issuer }: Member) => [issuer].flat().some(each => [member.issuer].flat().includes(each))
  if (source !== ANY_GETTER && group.members.some(sharesIssuer)) {
    warn(
      `two registrations in one scope read the ${source} for the same issuer, so the later one refuses tokens that only ` +
        'the earlier one accepts. Give each its own issuer or its own scope, or give one a list of keys',
    )
  }
  group.members.push(member)

  return (token, request) => {
    if (group.members.length === 1) return 'this-registration'
    let asked = group.lastAsked.get(request)
    if (asked?.token !== token) {
      asked = { token, owners: ownersOf(peek(token)?.payload.iss, group.members) }
      group.lastAsked.set(request, asked)
    }
    return after(asked.owners, owners => ownership(member, owners))
  }
}
