import type { FastifyReply } from 'fastify'
import type { SessionRecord } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import { announceFailure } from '../reporting/audit.js'
import { AuthState, type SessionView } from '../auth/state.js'
import { after } from '../async/awaitable.js'
import { errors } from '../reporting/errors.js'
import { headersHaveLeft } from '../http/headers.js'
import { TrackedData } from './data/tracked.js'
import { Delivery } from './delivery.js'
import { announceLogout, announceRevoke, announceWrite } from './events.js'
import { type Credential, newId, type Via } from './records/credential.js'
import { mayLogInAfterEnd, planContent, type WriteOptions, type WritePlan, type WriteRequest } from './records/plan.js'
import { endOf, expiryFrom, isCookieDue, isExtensionDue, isLive } from './records/record.js'
import {
  createSession,
  endSession,
  endUnchanged,
  loadSession,
  type Lookup,
  saveSession,
  trySave,
} from './records/storage.js'
import type { SessionSettings } from './settings.js'

/**
 * Where one request stands with its session. Every change of state is made in this file, and loading picks any but `ended`.
 * - The first write turns `new` into `stored`. So does a login in `retired-cookie`, and in some cases of `ended`.
 * - A write or a reload that finds the record gone, expired or rotated turns `stored` into `ended`, and withdraws a pending
 *   cookie. A logout by assignment that meets a rotation also deletes the record. A failed extension changes nothing.
 * - `destroy()`, and a refusal by `toAuth` of an unchanged record, clear the cookie and lead to `new`. If another user owns the
 *   record by then, `destroy()` leads to `ended`.
 * - A login into the header on a cookie's request goes through `new`, and leaves the cookie's record alone.
 */
type SessionState =
  /** There is no record yet. The first write makes one. */
  | { readonly name: 'new' }
  /** The request opened or created this record. It is as the request last read or wrote it, and may be out of date. */
  | {
      readonly name: 'stored'
      readonly record: SessionRecord
      readonly secret: string
      /** What `toAuth` returned for the record's user. It stands in `request.auth` in place of the data. */
      readonly loadedUser: object | undefined
    }
  /**
   * The record was `stored`, and has since turned out to be destroyed, expired or rotated by another request. So it
   * has ended for this request, though it may live on under a new secret. `destroy()` can still remove it. Other writes
   * are dropped. Some logins are still stored, under a new id: `mayLogInAfterEnd` says which.
   */
  | { readonly name: 'ended'; readonly record: SessionRecord; readonly loadedUser?: object | undefined }
  /**
   * The cookie's secret was rotated away under 30 seconds ago, so the browser is about to get, or has, a newer one.
   * Writes are dropped, since a new session's cookie would replace it. A login is still stored, under a new id.
   * A request also starts here if `toAuth` refused its session while another request was changing it.
   */
  | { readonly name: 'retired-cookie' }
  /** Another site made the browser send this request. Its cookie is not read, and every write is dropped. */
  | { readonly name: 'cross-site' }

/** `done`: the store holds what was asked, or there was nothing to store. `dropped`: the data was not stored. */
export type WriteOutcome = 'done' | 'dropped'

/** One request's view of a session: its state, its data, and the cookie that the response is to carry. */
export class RequestSession implements SessionView {
  readonly #settings: SessionSettings
  readonly #reply: FastifyReply
  /** False on a `'passive'` route. */
  readonly #mayExtend: boolean
  #via: Via
  #state: SessionState
  #tracked: TrackedData
  #delivery: Delivery | undefined
  /** The id that the app has been shown for a session that has no record yet. */
  #unusedId: string | undefined

  constructor(
    settings: SessionSettings,
    reply: FastifyReply,
    lookup: Lookup | 'cross-site',
    mayExtend: boolean,
    via: Via,
  ) {
    this.#via = via
    this.#settings = settings
    this.#reply = reply
    this.#mayExtend = mayExtend
    if (typeof lookup === 'object') {
      this.#state = { name: 'stored', record: lookup.record, secret: lookup.secret, loadedUser: undefined }
      this.#tracked = lookup.tracked
    } else {
      this.#state = { name: lookup === 'no-session' ? 'new' : lookup }
      this.#tracked = new TrackedData(settings.create(), settings.maxSize)
    }
  }

  get data(): object {
    return this.#tracked.data
  }

  get auth(): object {
    return ('record' in this.#state ? this.#state.loadedUser : undefined) ?? this.data
  }

  get via(): Via {
    return this.#via
  }

  /** The credential that opens this request's session now, if one does. */
  get credentials(): Credential[] {
    return this.#state.name === 'stored' ? [{ id: this.#state.record.id, secret: this.#state.secret }] : []
  }

  /** The session's own idle limit ("remember me"), if it has one. */
  get expiration(): number | null {
    return 'record' in this.#state ? this.#state.record.expiration : null
  }

  get id(): string {
    return 'record' in this.#state ? this.#state.record.id : (this.#unusedId ??= newId())
  }

  get storedId(): string | undefined {
    return 'record' in this.#state ? this.#state.record.id : undefined
  }

  get user(): string | null {
    return 'record' in this.#state ? this.#state.record.user : null
  }

  get namedUser(): string | null | undefined {
    try {
      return this.#identify()
    } catch {
      // The final save will report that.
      return undefined
    }
  }

  get fingerprint(): string | undefined {
    try {
      return this.#tracked.encode()
    } catch {
      // The data cannot be stored, which the final save will report.
      return undefined
    }
  }

  get loginAge(): number {
    const state = this.#state
    return state.name === 'stored' && state.record.user !== null
      ? this.#settings.now() - state.record.startedAt
      : Infinity
  }

  /** The data has changed, and the state would let that be saved. */
  get hasUnsavedChanges(): boolean {
    return this.#isWritable && this.#tracked.differs(this.#tracked.encode())
  }

  /** The request has removed the stored session's user from the data. Saving that is a logout. */
  get isLosingUser(): boolean {
    return this.#state.name === 'stored' && this.user !== null && this.#identify() === null
  }

  /** The request has no user, and a login of its own would be stored even where its other writes are dropped. */
  get mayStillLogIn(): boolean {
    return this.user === null && this.#state.name !== 'cross-site'
  }

  /** The response sets or clears the cookie, or the header. */
  get sendsCredential(): boolean {
    return this.#delivery?.isPending === true
  }

  /** The route may extend the session, and it is time to. */
  get isExtensionDue(): boolean {
    if (this.#state.name !== 'stored' || !this.#mayExtend) return false
    const [{ record }, settings, now] = [this.#state, this.#settings, this.#settings.now()]
    return (
      (isExtensionDue(record, settings, now) || isCookieDue(record, settings, now)) && isLive(record, settings, now)
    )
  }

  /** When the stored session will end, if this request's extension is its last. */
  get expiresAt(): number | undefined {
    if (this.#state.name !== 'stored') return undefined
    const [{ record }, settings, now] = [this.#state, this.#settings, this.#settings.now()]
    const isDue = this.isExtensionDue && isExtensionDue(record, settings, now)
    const willWrite = isDue && !headersHaveLeft(this.#reply) && (!settings.conflicts.has(record.id) || this.isDirty)
    return willWrite ? expiryFrom(now, record, settings) : endOf(record, settings)
  }

  /** Like `hasUnsavedChanges`, but a value that cannot be stored counts as a change, and does not throw. */
  get isDirty(): boolean {
    return this.#isWritable && this.#tracked.isDirty
  }

  /** The data has changed, and the state will never let that be saved. */
  get hasDroppedChanges(): boolean {
    return !this.#isWritable && this.#tracked.isDirty
  }

  get #isWritable(): boolean {
    return this.#state.name === 'new' || this.#state.name === 'stored'
  }

  mask(field: string, shown: string | undefined): void {
    this.#tracked.setMask({ field, shown })
  }

  /** Writes the request's changes, together with whatever a method of `request.session` asks for. */
  commit(options?: WriteOptions): Awaitable<WriteOutcome> {
    const text = this.#tracked.encode()
    if (options === undefined && !this.#tracked.differs(text)) return this.#isWritable ? this.#extendIfDue() : 'dropped'
    const write = this.#writeRequest(text, options ?? {})
    const state = this.#state
    if (state.name === 'new') return this.#create(write, this.id)
    if (state.name !== 'stored') return this.#storeIfLogin(write)
    return after(saveSession(this.#settings, write, state.record, this.#reply.log), saved => {
      if (saved !== 'ended') return this.#becomeStored(write, saved)
      this.#becomeEnded(state.record)
      // A logout by assignment must work even though its data is dropped. If the session was only rotated, it is removed.
      const isLogout = state.record.user !== null && write.user === null && !write.login && !write.update
      if (isLogout) return this.#removeRecord().then(() => 'dropped' as const)
      return this.#storeIfLogin(write)
    })
  }

  /** The last write before the response leaves. It also checks a cookie that an earlier call has left waiting. */
  commitLast(): Awaitable<unknown> {
    const waiting = this.#delivery
    if (waiting?.mayBeStale !== true) return this.commit()
    return after(this.commit(), () => (waiting.isPending ? waiting.recheck() : undefined))
  }

  /**
   * Ends the session, and clears the cookie. It is dropped if someone else has logged in on the session, or if the
   * request never opened it: a retired cookie and a cross-site request prove nothing.
   */
  async destroy(): Promise<WriteOutcome> {
    if ((await this.#removeRecord()) === 'dropped') return 'dropped'
    this.#becomeLoggedOut('asked')
    return 'done'
  }

  /** `toAuth` has accepted the session's user, and given this object, or the data back. */
  acceptUser(loadedUser: object | undefined): void {
    const state = this.#state
    if (state.name === 'stored')
      this.#moveTo({ name: 'stored', record: state.record, secret: state.secret, loadedUser })
  }

  /**
   * `toAuth` has refused the session's user, so the session ends. It returns `dropped` if another request has written
   * since the load: that may have been the very change, such as a new password's stamp, that makes the session right.
   */
  async refuseUser(): Promise<WriteOutcome> {
    const onEnded = (record: SessionRecord) => announceRevoke(record, this.#reply.request)
    if (this.#state.name !== 'stored' || !(await endUnchanged(this.#settings, this.#state.record, onEnded)))
      return 'dropped'
    this.#becomeLoggedOut('refused')
    return 'done'
  }

  /** Ends the session for this request alone, which goes on with a new visitor's data and saves nothing. */
  giveUp(): void {
    if (!('record' in this.#state)) return
    this.#moveTo({ name: 'ended', record: this.#state.record })
    this.#delivery?.withdraw()
    this.#replaceData()
  }

  /** Returns a separate copy of the data as it was last loaded or saved. */
  copyOfStored(): TrackedData {
    const { create, maxSize, parsed } = this.#settings
    return new TrackedData(create(), maxSize, parsed.parse(this.id, this.#tracked.baseline))
  }

  /**
   * Leaves the cookie's session as it is, and goes on with a new one that travels in the header. Otherwise script in a
   * page could log in with `via: 'header'` and read the secret of the browser's session. It is dropped if the cookie's
   * session has ended, so that a login still cannot outrun a logout.
   */
  async switchToHeader(): Promise<WriteOutcome> {
    if (this.#via === 'header') return 'done'
    if (this.#state.name === 'cross-site') return 'dropped'
    if ('record' in this.#state) {
      if (this.hasUnsavedChanges) await this.commit()
      if (!(await this.reload())) return 'dropped'
      this.#replaceData()
    }
    // An extension's cookie is not needed. A new secret's cookie must still go.
    if (this.#delivery?.isNewSecret !== true) this.#delivery?.withdraw()
    this.#delivery = undefined
    this.#via = 'header'
    this.#moveTo({ name: 'new' })
    return 'done'
  }

  /** Takes the credential off a response that is being replaced by an error. */
  withdrawCredential(): void {
    this.#delivery?.withdraw()
  }

  /** Reads the store again. Returns `false` if there is no record, or if the session has ended. */
  async reload(): Promise<boolean> {
    const state = this.#state
    if (!('record' in state)) return false
    const current = await loadSession(this.#settings, state.record.id, this.#reply.log)
    if (state.name === 'ended' || current?.record.secretHash !== state.record.secretHash) {
      this.giveUp()
      return false
    }
    this.#state = { ...state, record: current.record }
    this.#tracked.catchUp(this.#tracked.baseline, current.tracked.baseline)
    return true
  }

  #identify(): string | null {
    return this.#tracked.unmasked(() => this.#settings.identify(this.data))
  }

  #writeRequest(text: string, { login, confirm, update, rotate, resets }: WriteOptions): WriteRequest {
    const user = this.#identify()
    const { baseline } = this.#tracked
    // `update()` runs in the middle of a request. An extension's cookie would wait for the response, and could then
    // replace a newer one.
    const mayExtend = this.#mayExtend && update === undefined
    const fieldsWithSameObject =
      this.user === user && update === undefined ? undefined : this.#tracked.fieldsWithSameObject()
    const isLate = headersHaveLeft(this.#reply)
    return {
      baseline,
      text,
      user,
      fieldsWithSameObject,
      login,
      confirm,
      update,
      rotate,
      resets,
      via: this.#via,
      mayExtend,
      headersHaveLeft: isLate,
    }
  }

  #create(write: WriteRequest, id: string): Awaitable<'done'> {
    // A call that fails may have stored the record all the same, so a later try must not use this id.
    this.#unusedId = undefined
    return after(createSession(this.#settings, write, id, this.user), created => {
      if (created === 'nothing-to-store') {
        this.#unusedId = id
        return 'done'
      }
      if (created.record.user === null && write.via === 'cookie')
        this.#settings.cookie.warnIfWithheld(this.#reply.request)
      return this.#becomeStored(write, created)
    })
  }

  /**
   * Drops a write, unless it is a login that may start a new session. The second click on a login button finds that
   * the first has rotated the session, and must still log in.
   */
  #storeIfLogin(write: WriteRequest): Awaitable<WriteOutcome> {
    const [state, settings] = [this.#state, this.#settings]
    const createIf = (isAllowed: boolean) => (isAllowed ? this.#create(write, newId()) : 'dropped')
    if (state.name === 'retired-cookie') return createIf(planContent(settings, write, null).user !== null)
    if (state.name !== 'ended' || (!write.login && !write.confirm && !write.update && write.user === this.user))
      return 'dropped'
    return after(loadSession(settings, state.record.id, this.#reply.log), current =>
      createIf(mayLogInAfterEnd(settings, write, state.record, current?.record)),
    )
  }

  /** Tries once, and fails no request. After a conflict, the extension is left to the next request. */
  #extendIfDue(): Awaitable<'done'> {
    if (this.#state.name !== 'stored' || !this.isExtensionDue) return 'done'
    const settings = this.#settings
    const { record } = this.#state
    if (headersHaveLeft(this.#reply) || settings.conflicts.has(record.id)) return 'done'

    const { baseline } = this.#tracked
    const write = {
      baseline,
      text: baseline,
      user: record.user,
      via: this.#via,
      mayExtend: true,
      headersHaveLeft: false,
    }
    const failed = (err: unknown): 'done' => {
      this.#reply.log.warn({ err }, 'the session could not be extended')
      announceFailure(err, AuthState.of(this.#reply.request))
      return 'done'
    }
    try {
      const outcome = after(trySave(settings, write, record), saved =>
        saved === 'conflict' ? 'done' : this.#becomeStored(write, saved),
      )
      return outcome === 'done' ? outcome : outcome.then(undefined, failed)
    } catch (error) {
      return failed(error)
    }
  }

  /**
   * Removes the record even if it has been rotated, unless someone else has logged in on it. The look and the removal
   * are two calls, so a login that falls between them is ended too. That errs towards logging out.
   */
  async #removeRecord(): Promise<WriteOutcome> {
    if (!('record' in this.#state)) return this.#state.name === 'new' ? 'done' : 'dropped'
    const { record } = this.#state
    const { log, request } = this.#reply
    const current = (await loadSession(this.#settings, record.id, log))?.record
    const owner = current?.user ?? null
    if (owner !== null && owner !== record.user) {
      this.#becomeEnded(record)
      return 'dropped'
    }
    if (current === undefined) await this.#settings.store.destroy(record.id)
    else await endSession(this.#settings, current, log, last => announceLogout(last, request))
    return 'done'
  }

  #becomeStored(write: WriteRequest, { record, newSecret, sendsCredential }: WritePlan): 'done' {
    const secret = newSecret ?? (this.#state.name === 'stored' ? this.#state.secret : '')
    const old = 'record' in this.#state ? this.#state : undefined
    const loadedUser = !write.login && old?.record.user === record.user ? old.loadedUser : undefined
    this.#moveTo({ name: 'stored', record, secret, loadedUser })
    announceWrite(write, old?.name === 'stored' ? old.record : undefined, record, this.#reply.request)
    if (write.login !== undefined) this.#tracked.setMask(undefined)
    const isLate = headersHaveLeft(this.#reply)
    if (sendsCredential && !isLate) {
      // If this request has a new secret waiting, the browser still does not know it.
      const isNew = newSecret !== undefined || (this.#delivery?.isPending === true && this.#delivery.isNewSecret)
      this.#delivery?.withdraw()
      this.#delivery = Delivery.ofSecret(this.#settings, this.#reply, this.#via, record, secret, isNew)
    }
    this.#tracked.catchUp(write.text, record.data, write.login?.fields)
    // The headers left while the store was writing. The browser will never have this secret, so the call has failed.
    if (isLate && newSecret !== undefined) throw new errors.SessionTooLate()
    return 'done'
  }

  /** Also withdraws a cookie that was to be sent. It opens nothing now, and could replace one that does. */
  #becomeEnded(record: SessionRecord): void {
    this.#moveTo({ name: 'ended', record, loadedUser: this.auth === this.data ? undefined : this.auth })
    this.#delivery?.withdraw()
  }

  #becomeLoggedOut(cause: 'asked' | 'refused'): void {
    const id = this.storedId
    this.#moveTo({ name: 'new' })
    this.#replaceData()
    this.#delivery?.withdraw()
    if (!headersHaveLeft(this.#reply))
      this.#delivery = Delivery.ofLogout(this.#settings, this.#reply, this.#via, id, cause === 'asked')
  }

  #moveTo(state: SessionState): void {
    const before = this.auth
    this.#state = state
    this.#updateAuth(before)
  }

  /** Replaces the request's data by a new visitor's. The old object is no longer saved. */
  #replaceData(): void {
    const [before, { mask }] = [this.auth, this.#tracked]
    this.#tracked = new TrackedData(this.#settings.create(), this.#settings.maxSize)
    this.#tracked.setMask(mask)
    this.#updateAuth(before)
  }

  /** Keeps `request.auth` in step, unless another mechanism has taken it. */
  #updateAuth(before: object): void {
    AuthState.of(this.#reply.request)?.follow(before, this.auth)
  }
}
