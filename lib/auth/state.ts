import type { FastifyReply, FastifyRequest } from 'fastify'
import type { RequestSubject } from '../../types/audit.js'
import type { UnauthorizedReason } from '../../types/auth.js'
import type { Awaitable } from '../../types/time.js'
import { announceFailure } from '../reporting/audit.js'
import { errors, unavailable } from '../reporting/errors.js'
import { isObject } from '../options/options.js'
import type { OnSendHook, Placement, SecurityScheme } from './placement.js'
import {
  type Finding,
  isInvalid,
  isSameCredential,
  outageAfter,
  overrules,
  type Proof,
  proofAfter,
  reasonAfter,
  SESSION_LOADED,
  type Verdict,
} from './verdicts.js'

export const kState = Symbol('fastify-auth-suite.state')

/** The request as this package writes it. Apps see `auth` as read-only, and no state. */
interface Writable {
  auth: object | null
  [kState]?: AuthState | null
}

/**
 * A way to learn who is asking. `authenticate` returns its verdict, or nothing if the request has no credentials of its
 * kind. It throws if it cannot tell.
 */
export interface Mechanism {
  /** Mechanisms of one kind read the same sort of credential, and a child scope's overrules its parent's. */
  readonly kind: string
  readonly schemes: readonly SecurityScheme[]
  authenticate(
    request: FastifyRequest,
    reply: FastifyReply,
    state: AuthState,
    crossSite: boolean,
  ): Awaitable<Verdict | undefined>
  challenge?: string | undefined
  onSend?: OnSendHook
  decorateLate?: Placement['decorateLate']
}

/** What other mechanisms may know of the request's session. */
export interface SessionView extends Proof {
  readonly data: object
  /** What the session puts in `request.auth`: its data, or what `toAuth` returned. */
  readonly auth: object
  /** Who the stored session belongs to, or `null` if it is anonymous. */
  readonly user: string | null
  /** Who its data names now, which the next save will make its user. */
  readonly namedUser: string | null | undefined
  /** The id of the stored session, if there is one. */
  readonly storedId: string | undefined
  /** Text that changes whenever the data does. */
  readonly fingerprint: string | undefined
  /** Overrides a field for this request only. `undefined` makes the field absent. */
  mask(field: string, shown: string | undefined): void
}

/** Why mechanisms run on a request that has no response. They then only read: they set no cookie and write no session. */
export interface ReadOnlyRun {
  /** It began with `rawAuth`, so it may be a connection's handshake whatever its method. */
  readonly isUnrouted: boolean
  /** The response has left, so nobody is refused by this run. */
  readonly isAfterResponse?: boolean
  /** The request that `watch` is checking again. This one is a copy of it. */
  readonly watched?: FastifyRequest
  /** The response of the routed request that has the same connection, if there is one. */
  readonly connection?: FastifyReply | undefined
}

const NO_FINDINGS: readonly Finding[] = []

/** The verdicts on one request. It alone writes `request.auth`, and derives everything from the verdicts that stand. */
export class AuthState {
  readonly reply: FastifyReply
  readonly readOnly: ReadOnlyRun | undefined
  readonly #request: Writable
  #isCrossSite = false
  #isSparedByBearer = false
  #session: SessionView | undefined
  #running!: Placement
  #credential = ''
  #findings = NO_FINDINGS
  /** The findings that nothing has overruled, in the order in which they were made. */
  #standing = NO_FINDINGS
  readonly #run: Placement[] = []
  #skipped: Placement | undefined

  private constructor(request: Writable, reply: FastifyReply, readOnly?: ReadOnlyRun) {
    this.readOnly = readOnly
    this.reply = reply
    this.#request = request
  }

  /** Returns `undefined` if no mechanism has run on this request. */
  static of(request: FastifyRequest): AuthState | undefined {
    return (request as Writable)[kState] ?? undefined
  }

  static start(request: FastifyRequest, reply: FastifyReply): AuthState {
    const writable = request as Writable
    // A scope that was made before its parent registered a mechanism gets the hooks, but not the decorators.
    writable.auth ??= null
    return (writable[kState] ??= new AuthState(writable, reply))
  }

  /** Starts afresh on a request that has no response. Its stand-in for a reply has no method, so nothing can be sent. */
  static startReading(request: FastifyRequest, readOnly: ReadOnlyRun): AuthState {
    const writable = request as Writable
    const reply = { request, log: request.log, server: request.server } as FastifyReply
    writable.auth = null
    return (writable[kState] = new AuthState(writable, reply, readOnly))
  }

  get auth(): object | null {
    return this.#request.auth
  }

  /** The request's session, once it has been loaded. */
  get session(): SessionView | undefined {
    return this.#session
  }

  /** The 503 of the last mechanism that could not check its credentials, if there is one. */
  get unavailable(): Error | undefined {
    return this.#standing.reduce(outageAfter, undefined)
  }

  get reason(): UnauthorizedReason {
    return this.#standing.reduce(reasonAfter, undefined) ?? 'missing'
  }

  get proof(): Proof | undefined {
    return this.#standing.reduce(proofAfter, this.#session)
  }

  /** The registration whose credentials `request.auth` came from, unless it is the session's own. */
  get source(): Placement | undefined {
    return this.#standing.findLast(({ verdict }) => verdict.is === 'valid')?.placement
  }

  hasRun(placement: Placement): boolean {
    return this.#run.includes(placement)
  }

  /** Says whether a registration that is not among these has run. */
  hasRunOtherThan(placements: readonly Placement[]): boolean {
    return this.#run.some(each => !placements.includes(each))
  }

  /** The registration of `session`, if the route's config has told it to do nothing. */
  get skipped(): Placement | undefined {
    return this.#skipped
  }

  noteSkipped(isSkipped: boolean): void {
    this.#skipped = isSkipped ? this.#running : undefined
  }

  /** No mechanism has found a user. An anonymous session is no user. */
  get isStranger(): boolean {
    const isNamed = this.#standing.some(({ verdict }) => verdict.is === 'masked' && verdict.name !== undefined)
    return this.auth === null || (this.auth === this.#session?.auth && this.#session.user === null && !isNamed)
  }

  /** Who the request is, for an audit event. Basic's name is left out, since some APIs put a key there. */
  get subject(): RequestSubject {
    const user = this.proof?.user ?? undefined
    return { user, sessionId: this.#session?.storedId, request: this.readOnly?.watched ?? this.reply.request }
  }

  get isRefusedAsCrossSite(): boolean {
    return this.#isCrossSite
  }

  /** Another registration accepted the last verdict's credential or could not check it, so do not clear that cookie. */
  get mayOtherRegistrationAccept(): boolean {
    const last = this.#findings.at(-1)
    return this.#findings.some(each => last && isSameCredential(each, last) && each.verdict.is !== 'ignored')
  }

  /** Returns the challenge that says why this registration refused the credentials, if it did. */
  challengeOf(placement: Placement): string | undefined {
    const verdict = this.#standing.find(each => each.placement === placement)?.verdict
    return verdict?.is === 'invalid' ? verdict.challenge : undefined
  }

  /** The request is cross-site, and goes on only because it has a Bearer header. */
  get isSparedByBearer(): boolean {
    return this.#isSparedByBearer
  }

  spareForBearer(): void {
    this.#isSparedByBearer = true
  }

  /** The cross-site check has refused the request, so no further mechanism will run. */
  refuseAsCrossSite(): void {
    this.#isCrossSite = true
  }

  /** Says which mechanism the next verdict is from. */
  begin(placement: Placement): void {
    this.#running = placement
    this.#run.push(placement)
    this.#credential = ''
  }

  /** Says which credential the next verdict is about. */
  found(credential: string): void {
    this.#credential = credential
  }

  /** Takes the running mechanism's verdict. If it overrules another, `request.auth` is worked out afresh without that. */
  decide(verdict: Verdict): void {
    const finding = { verdict, placement: this.#running, credential: this.#credential }
    // Most requests get one verdict, which has nothing to be compared with.
    if (this.#findings === NO_FINDINGS) {
      this.#findings = this.#standing = [finding]
      return this.#show(verdict)
    }
    this.#findings = [...this.#findings, finding]
    if (this.#findings.some(other => overrules(other, finding))) return
    const overruled = this.#standing.filter(other => overrules(finding, other))
    this.#standing = [...this.#standing.filter(other => !overruled.includes(other)), finding]
    if (overruled.length === 0) this.#show(verdict)
    else this.#showWithout(overruled)
  }

  /** The request has moved to a scope that has only these registrations, so the verdicts of others no longer count. */
  keepOnly(placements: readonly Placement[]): void {
    const isKept = ({ placement }: Finding) => placements.includes(placement)
    const dropped = this.#findings.filter(each => !isKept(each))
    if (dropped.length === 0) return
    this.#findings = this.#findings.filter(isKept)
    this.#standing = this.#findings.filter(one => !this.#findings.some(other => overrules(other, one)))
    if (dropped.some(({ verdict }) => verdict.is === 'session')) this.#session = undefined
    this.#showWithout(dropped)
  }

  #showWithout(dropped: readonly Finding[]): void {
    for (const { verdict } of dropped) if (verdict.is === 'masked') this.#session?.mask(verdict.field, undefined)
    this.#request.auth = null
    for (const each of this.#standing) this.#show(each.verdict)
  }

  #show(verdict: Verdict): void {
    if (verdict.is === 'valid') this.#request.auth = verdict.auth
    else if (verdict.is === 'invalid') this.#request.auth = null
    else if (verdict.is === 'masked') this.#session?.mask(verdict.field, verdict.name)
    else if (verdict.is === 'session' && this.auth === null && !this.#standing.some(isInvalid)) {
      this.#request.auth = this.#session?.auth ?? null
    }
  }

  /** The running mechanism could not check its credentials, because its store, key server or callback failed. */
  fail(cause: unknown): void {
    const error = unavailable(cause)
    this.reply.log.error({ err: error.cause }, 'an authentication mechanism is unavailable')
    this.decide({ is: 'unavailable', error })
    announceFailure(error, this)
  }

  /** The session has loaded, and the app may see it. */
  offer(session: SessionView): void {
    this.#session = session
    this.decide(SESSION_LOADED)
  }

  /** The session's auth object has changed. `request.auth` follows, unless another mechanism has taken it. */
  follow(before: object, after: object): void {
    if (this.auth === before) this.#request.auth = after
  }
}

/** Says whether a callback has returned the result of a query that found no row, as an ORM, mysql2 or pg returns it. */
function hasNoRows(value: unknown): boolean {
  if (Array.isArray(value)) return value.length === 0 || (Array.isArray(value[0]) && value[0].length === 0)
  return isObject(value) && value.rowCount === 0 && Array.isArray(value.rows)
}

/** Says whether a callback that looks up a user has found none. */
export const isNobody = (value: unknown): boolean => !value || hasNoRows(value)

/** Checks that a callback returned an auth object. Other plugins take a returned Error for a refusal, so it must not pass. */
export function authObject(callback: string, value: unknown): object {
  if (typeof value === 'object' && value !== null && !(value instanceof Error) && !hasNoRows(value)) return value
  throw new errors.InvalidUse(`${callback} must return the auth object, and not a primitive, an Error or no rows`)
}
