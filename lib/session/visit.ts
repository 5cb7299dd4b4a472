import type { FastifyReply } from 'fastify'
import type { SessionRecord } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import type { AuthState } from '../auth-state.js'
import { after } from '../awaitable.js'
import { changesBetween } from './changes.js'
import { formatCredential, newId } from './credential.js'
import { Draft } from './draft.js'
import { Overlay } from './overlay.js'
import { type Edit, type Intent, planContent, type Write } from './plan.js'
import { type Found, readSession } from './read.js'
import { isLive, isRenewalDue, timeToLive } from './record.js'
import type { Settings } from './settings.js'
import { createSession, saveSession, trySave } from './write.js'

/** One request's hold on one session: what it loaded, what it may still write, and the cookie that it owes. */
export class Visit {
  /** The response sets or clears the cookie. */
  setsCookie = false
  /** A write failed, and the response says so. Nothing more is saved. */
  abandoned = false
  readonly #settings: Settings
  readonly #reply: FastifyReply
  readonly #state: AuthState
  readonly #renew: boolean
  #draft: Draft
  #held: { record: SessionRecord; secret: string } | undefined
  #unusedId: string | undefined
  #overlay: Overlay | undefined
  #mayWrite: 'anything' | 'a login' | 'nothing'

  constructor(settings: Settings, reply: FastifyReply, state: AuthState, found: Found | 'cross-site', renew: boolean) {
    this.#settings = settings
    this.#reply = reply
    this.#state = state
    this.#renew = renew
    this.#held = typeof found === 'object' ? found : undefined
    this.#draft = typeof found === 'object' ? found.draft : new Draft(settings.create())
    this.#mayWrite = found === 'cross-site' ? 'nothing' : found === 'straggler' ? 'a login' : 'anything'
  }

  get data(): object {
    return this.#draft.data
  }

  get id(): string {
    return this.#held?.record.id ?? (this.#unusedId ??= newId())
  }

  get user(): string | null {
    return this.#held?.record.user ?? null
  }

  get hasUnsavedChanges(): boolean {
    return this.#mayWrite === 'anything' && this.#differs(this.#uncovered(() => this.#draft.encode()))
  }

  /** Shows a field with another value, or as absent, for this request only. */
  overlay(field: string, value: string | undefined): void {
    this.#overlay?.uncover(this.data)
    this.#overlay = new Overlay(field, value)
    this.#overlay.cover(this.data)
  }

  #uncovered<Result>(action: () => Result): Result {
    if (this.#overlay?.uncover(this.data) === false) this.#overlay = undefined
    try {
      return action()
    } finally {
      this.#overlay?.cover(this.data)
    }
  }

  #differs(text: string): boolean {
    const { baseline } = this.#draft
    // An overlay can move its field to the end.
    return text !== baseline && (this.#overlay === undefined || changesBetween(baseline, text).size > 0)
  }

  /** A WebSocket's handshake is written past the reply. */
  get #late(): boolean {
    return this.#reply.raw.headersSent || (Reflect.get(this.#reply.request, 'ws') === true && this.#reply.sent)
  }

  #edit(text: string, { login, update, regenerate }: Intent): Edit {
    const user = this.#uncovered(() => this.#settings.identify(this.data))
    const { baseline } = this.#draft
    // Not in the middle of a request: the cookie would wait for the response, and the secret could change meanwhile.
    const renew = this.#renew && update === undefined
    return { baseline, text, user, login, update, regenerate, renew, late: this.#late }
  }

  /** Writes the request's changes, and what a method asks for. Gives `false` if the write was dropped. */
  commit(intent?: Intent): Awaitable<boolean> {
    const text = this.#uncovered(() => this.#draft.encode())
    if (intent === undefined && !this.#differs(text)) return this.#mayWrite === 'anything' && this.#renewIfDue()
    const edit = this.#edit(text, intent ?? {})
    if (this.#mayWrite !== 'anything') return this.#afterEnd(edit)
    if (this.#held === undefined) return this.#create(edit, this.id)
    return after(saveSession(this.#settings, edit, this.#held.record, this.#reply.log), write => {
      if (write !== undefined) return this.#adopt(edit, write)
      this.#end()
      // A logout by assignment wins over a renewal of the secret, as `destroy()` does.
      if (this.user !== null && edit.user === null) return this.#removeRecord().then(() => false)
      return this.#afterEnd(edit)
    })
  }

  #create(edit: Edit, id: string): Awaitable<true> {
    // If the answer is lost, the id may be taken all the same.
    this.#unusedId = undefined
    return after(createSession(this.#settings, edit, id), write => {
      if (write !== undefined) return this.#adopt(edit, write)
      this.#unusedId = id
      return true
    })
  }

  /** The second click on a login button finds its anonymous session already replaced, and must still log in. */
  #afterEnd(edit: Edit): Awaitable<boolean> {
    const logsIn = this.#mayWrite === 'a login' && planContent(this.#settings, edit, null).user !== null
    return logsIn && this.#create(edit, newId())
  }

  /** One try: a conflict means that another request is keeping the session alive, or has ended it. */
  #renewIfDue(): Awaitable<true> {
    const settings = this.#settings
    const record = this.#held?.record
    const now = settings.now()
    if (record === undefined || !this.#renew || !isRenewalDue(record, settings, now)) return true
    if (this.#late || !isLive(record, settings, now) || settings.conflicts.has(record.id)) return true

    const stored = this.#draft.baseline
    const edit = { baseline: stored, text: stored, user: record.user, renew: true, late: false }
    const failed = (err: unknown): true => {
      this.#reply.log.warn({ err }, 'the session could not be renewed')
      return true
    }
    try {
      const renewed = after(trySave(settings, edit, record), write => write === undefined || this.#adopt(edit, write))
      return renewed === true || renewed.then(undefined, failed)
    } catch (error) {
      return failed(error)
    }
  }

  #adopt(edit: Edit, { record, secret = this.#held?.secret ?? '', setsCookie }: Write): true {
    this.#uncovered(() => {
      this.#draft.rebase(edit.text, record.data)
      if (edit.login !== undefined) this.#overlay = undefined
    })
    this.#held = { record, secret }
    this.#mayWrite = 'anything'
    if (setsCookie) this.#setCookie(formatCredential({ id: record.id, secret }), timeToLive(record))
    return true
  }

  #setCookie(value: string, lifeMs: number): void {
    if (this.#late) return
    this.#settings.cookie.set(this.#reply, value, lifeMs)
    this.setsCookie = true
  }

  #end(): void {
    this.#mayWrite = this.user === null ? 'a login' : 'nothing'
    if (this.setsCookie) this.#settings.cookie.retract(this.#reply)
    this.setsCookie = false
  }

  /** A new object, so that a reference to the old one can carry nothing over. */
  #startAfresh(): void {
    const wasAuth = this.#state.auth === this.data
    this.#draft = new Draft(this.#settings.create())
    this.#overlay?.cover(this.data)
    if (wasAuth) this.#state.accept(this.data)
  }

  /** Gives `false` if the cookie no longer speaks for the session's user, whose login it must not undo. */
  async #removeRecord(): Promise<boolean> {
    if (this.#held === undefined) return this.#mayWrite === 'anything'
    const { id, user } = this.#held.record
    const owner = (await readSession(this.#settings, id, this.#reply.log))?.record.user ?? user
    if (owner === user) await this.#settings.store.call(store => store.destroy(id))
    else this.#end()
    return owner === user
  }

  async destroy(): Promise<boolean> {
    if (!(await this.#removeRecord())) return false
    this.#held = undefined
    this.#mayWrite = 'anything'
    this.#startAfresh()
    this.#setCookie('', 0)
    return true
  }

  async reload(): Promise<boolean> {
    if (this.#held === undefined) return false
    const { record, secret } = this.#held
    const current = await readSession(this.#settings, record.id, this.#reply.log)
    if (current?.record.secretHash !== record.secretHash) {
      this.#end()
      this.#startAfresh()
      return false
    }
    this.#held = { record: current.record, secret }
    this.#uncovered(() => this.#draft.rebase(this.#draft.baseline, current.draft.baseline))
    return true
  }
}
