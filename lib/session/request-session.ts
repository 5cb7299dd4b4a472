import type { FastifyReply, FastifyRequest } from 'fastify'
import type { SessionRecord } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import { AuthState, type SessionView } from '../auth-state.js'
import { after } from '../awaitable.js'
import { timeToLive } from '../stores/time-to-live.js'
import { formatCredential, newId } from './credential.js'
import { TrackedData } from './data.js'
import { planContent, type WriteOptions, type WritePlan, type WriteRequest } from './plan.js'
import { isExtensionDue, isLive } from './record.js'
import type { SessionSettings } from './settings.js'
import { createSession, loadSession, type Lookup, saveSession, trySave } from './storage.js'

/** Where one request stands with its session. Every change of state is made in this file. */
type SessionState =
  /** There is no record yet. The first write makes one. */
  | { readonly name: 'new' }
  /** The request's cookie opened this record. It is as the request last read or wrote it, and may be out of date. */
  | { readonly name: 'stored'; readonly record: SessionRecord; readonly secret: string }
  /**
   * The record was `stored`, and has since turned out to be destroyed, expired or rotated by another request. Writes
   * are dropped. If the session was anonymous, a login is still stored, under a new id.
   */
  | { readonly name: 'ended'; readonly record: SessionRecord }
  /**
   * The cookie's secret was rotated away under 30 seconds ago, so the browser is about to get, or has, a newer one.
   * Writes are dropped, since a new session's cookie would replace it. A login is still stored, under a new id.
   */
  | { readonly name: 'retired-cookie' }
  /** Another site made the browser send this request. Its cookie is not read, and every write is dropped. */
  | { readonly name: 'cross-site' }

/** `done`: the store holds what was asked, or there was nothing to store. `dropped`: the state forbade the write. */
export type WriteOutcome = 'done' | 'dropped'

/** One request's view of a session: its state, its data, and the cookie that the response is to carry. */
export class RequestSession implements SessionView {
  /** The response sets or clears the cookie. */
  setsCookie = false
  /**
   * A write failed and the response is being replaced by an error, so `onSend` must not try the write again. An
   * explicit call, such as `save()` in an error handler, still writes.
   */
  skipFinalSave = false
  readonly #settings: SessionSettings
  readonly #reply: FastifyReply
  /** False on a `'passive'` route. */
  readonly #mayExtend: boolean
  #state: SessionState
  #tracked: TrackedData
  /** The id that the app has been shown for a session that has no record yet. */
  #unusedId: string | undefined

  constructor(settings: SessionSettings, reply: FastifyReply, lookup: Lookup | 'cross-site', mayExtend: boolean) {
    this.#settings = settings
    this.#reply = reply
    this.#mayExtend = mayExtend
    if (typeof lookup === 'object') {
      this.#state = { name: 'stored', record: lookup.record, secret: lookup.secret }
      this.#tracked = lookup.tracked
    } else {
      this.#state = { name: lookup === 'no-session' ? 'new' : lookup }
      this.#tracked = new TrackedData(settings.create())
    }
  }

  /** Gives `undefined` if the route skips the session, or if its load failed or has not run. */
  static of(request: FastifyRequest): RequestSession | undefined {
    const session = AuthState.of(request)?.session
    return session instanceof RequestSession ? session : undefined
  }

  get data(): object {
    return this.#tracked.data
  }

  get id(): string {
    return 'record' in this.#state ? this.#state.record.id : (this.#unusedId ??= newId())
  }

  get user(): string | null {
    return 'record' in this.#state ? this.#state.record.user : null
  }

  /** The data has changed, and the state would let that be saved. */
  get hasUnsavedChanges(): boolean {
    return this.#isWritable && this.#tracked.differs(this.#tracked.encode())
  }

  get #isWritable(): boolean {
    return this.#state.name === 'new' || this.#state.name === 'stored'
  }

  /**
   * True once it is too late to set a cookie. @fastify/websocket writes its handshake straight to the socket, so
   * `headersSent` misses it.
   */
  get #headersHaveLeft(): boolean {
    return this.#reply.raw.headersSent || (Reflect.get(this.#reply.request, 'ws') === true && this.#reply.sent)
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
      // This write is a logout by assignment. If the session was only rotated, it must end all the same.
      if (state.record.user !== null && write.user === null) return this.#removeRecord().then(() => 'dropped' as const)
      return this.#storeIfLogin(write)
    })
  }

  /** Ends the session, and clears the cookie. It is dropped if the cookie no longer speaks for the session's user. */
  async destroy(): Promise<WriteOutcome> {
    if ((await this.#removeRecord()) === 'dropped') return 'dropped'
    this.#state = { name: 'new' }
    this.#replaceData()
    this.#setCookie('', 0)
    return 'done'
  }

  /** Reads the store again. Gives `false` if there is no record, or if the session has ended. */
  async reload(): Promise<boolean> {
    const state = this.#state
    if (!('record' in state)) return false
    const current = await loadSession(this.#settings, state.record.id, this.#reply.log)
    if (state.name === 'ended' || current?.record.secretHash !== state.record.secretHash) {
      this.#becomeEnded(state.record)
      this.#replaceData()
      return false
    }
    this.#state = { ...state, record: current.record }
    this.#tracked.catchUp(this.#tracked.baseline, current.tracked.baseline)
    return true
  }

  #writeRequest(text: string, { login, update, rotate }: WriteOptions): WriteRequest {
    const user = this.#tracked.unmasked(() => this.#settings.identify(this.data))
    const { baseline } = this.#tracked
    // `update()` runs in the middle of a request. An extension's cookie would wait for the response, and could then
    // replace a newer one.
    const mayExtend = this.#mayExtend && update === undefined
    return { baseline, text, user, login, update, rotate, mayExtend, headersHaveLeft: this.#headersHaveLeft }
  }

  #create(write: WriteRequest, id: string): Awaitable<'done'> {
    // A call that fails may have stored the record all the same, so a later try must not use this id.
    this.#unusedId = undefined
    return after(createSession(this.#settings, write, id), created => {
      if (created !== 'nothing-to-store') return this.#becomeStored(write, created)
      this.#unusedId = id
      return 'done'
    })
  }

  /**
   * Drops a write, unless it logs in an anonymous visitor. The second click on a login button finds that the first has
   * rotated the session, and must still log in.
   */
  #storeIfLogin(write: WriteRequest): Awaitable<WriteOutcome> {
    if (this.#state.name === 'cross-site' || this.user !== null) return 'dropped'
    return planContent(this.#settings, write, null).user === null ? 'dropped' : this.#create(write, newId())
  }

  /** Tries once, and fails no request. After a conflict, another request has extended the session or ended it. */
  #extendIfDue(): Awaitable<'done'> {
    if (this.#state.name !== 'stored' || !this.#mayExtend) return 'done'
    const settings = this.#settings
    const { record } = this.#state
    const now = settings.now()
    if (!isExtensionDue(record, settings, now) || !isLive(record, settings, now)) return 'done'
    if (this.#headersHaveLeft || settings.conflicts.has(record.id)) return 'done'

    const { baseline } = this.#tracked
    const write = { baseline, text: baseline, user: record.user, mayExtend: true, headersHaveLeft: false }
    const failed = (err: unknown): 'done' => {
      this.#reply.log.warn({ err }, 'the session could not be renewed')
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

  /** Removes the record even if it has been rotated, unless someone else has logged in on it: that login must stay. */
  async #removeRecord(): Promise<WriteOutcome> {
    if (!('record' in this.#state)) return this.#state.name === 'new' ? 'done' : 'dropped'
    const { record } = this.#state
    const owner = (await loadSession(this.#settings, record.id, this.#reply.log))?.record.user ?? record.user
    if (owner !== record.user) {
      this.#becomeEnded(record)
      return 'dropped'
    }
    await this.#settings.store.call(store => store.destroy(record.id))
    return 'done'
  }

  #becomeStored(write: WriteRequest, { record, newSecret, setsCookie }: WritePlan): 'done' {
    const secret = newSecret ?? (this.#state.name === 'stored' ? this.#state.secret : '')
    this.#state = { name: 'stored', record, secret }
    if (write.login !== undefined) this.#tracked.setMask(undefined)
    this.#tracked.catchUp(write.text, record.data)
    if (setsCookie) this.#setCookie(formatCredential({ id: record.id, secret }), timeToLive(record))
    return 'done'
  }

  /** Also withdraws a cookie that was to be sent. It opens nothing now, and could replace one that does. */
  #becomeEnded(record: SessionRecord): void {
    this.#state = { name: 'ended', record }
    if (this.setsCookie) this.#settings.cookie.withdraw(this.#reply)
    this.setsCookie = false
  }

  #setCookie(value: string, lifeMs: number): void {
    if (this.#headersHaveLeft) return
    this.#settings.cookie.set(this.#reply, value, lifeMs)
    this.setsCookie = true
  }

  /** Gives the request a new visitor's object. What the app still writes to the old one is not saved. */
  #replaceData(): void {
    const old = this.#tracked
    this.#tracked = new TrackedData(this.#settings.create())
    this.#tracked.setMask(old.mask)
    const state = AuthState.of(this.#reply.request)
    if (state?.auth === old.data) state.accept(this.data)
  }
}
