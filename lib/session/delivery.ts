import type { FastifyReply } from 'fastify'
import type { SessionRecord } from '../../types/store.js'
import { announceFailure } from '../reporting/audit.js'
import { AuthState } from '../auth/state.js'
import { type CookieWriter, LONGEST_WAIT_TO_CLEAR } from '../http/cookie-writer.js'
import type { HeaderWriter } from '../http/header-writer.js'
import { headersHaveLeft, isClosed } from '../http/headers.js'
import { timeToLive } from '../stores/record/time-to-live.js'
import { surviving } from '../reporting/survive.js'
import { credentialsOf, formatCredential, type Via } from './records/credential.js'
import { loadSession } from './records/storage.js'
import type { SessionSettings } from './settings.js'

const RECHECK_EVERY = 1000

/** This process's extensions and logouts that have not left yet, by the id of their session. */
const waiting = new Map<string, Set<Delivery>>()

let turn = { isOver: true }

/** Returns this turn of the event loop. A response that leaves before it is over has not waited for anything. */
function currentTurn(): { readonly isOver: boolean } {
  if (turn.isOver) {
    turn = { isOver: false }
    setImmediate(() => (turn.isOver = true))
  }
  return turn
}

/**
 * A credential on a response that has not left yet: a cookie or, for a header session, that header.
 *
 * The browser keeps whichever cookie reaches it last. If this one waits for slow work while another tab logs in or
 * rotates the secret, it would replace the newer cookie and log the user out. So a newer credential withdraws those that
 * wait in this process. Another process cannot do that, so one that has waited is also checked against the store.
 */
export class Delivery {
  /** False once the cookie has been withdrawn, or replaced by a later one of this request. */
  isPending = true
  /** The browser does not have this secret yet. */
  isNewSecret = false
  readonly #turn = currentTurn()
  readonly #settings: SessionSettings
  readonly #reply: FastifyReply
  readonly #writer: CookieWriter | HeaderWriter
  /** The record that the cookie opens. There is none for the empty cookie of a logout. */
  readonly #record: SessionRecord | undefined

  private constructor(settings: SessionSettings, reply: FastifyReply, via: Via, record?: SessionRecord) {
    this.#writer = (via === 'header' ? settings.header : undefined) ?? settings.cookie
    this.#settings = settings
    this.#reply = reply
    this.#record = record
  }

  /** Puts the record's credential on the response. */
  static ofSecret(
    settings: SessionSettings,
    reply: FastifyReply,
    via: Via,
    record: SessionRecord,
    secret: string,
    isNew: boolean,
  ): Delivery {
    const delivery = new Delivery(settings, reply, via, record)
    // A cookie with no Max-Age ends when the browser closes.
    const isRemembered = settings.isCookiePersistent || record.expiration !== null
    delivery.#writer.set(
      reply,
      formatCredential({ id: record.id, secret }),
      isRemembered ? timeToLive(record) : undefined,
    )
    delivery.isNewSecret = isNew
    if (!isNew) delivery.#wait(record.id)
    else if (waiting.size > 0) {
      // The request's own credential says which browser this is, even if its session has ended.
      for (const { id } of credentialsOf(settings, reply.request, via)) waiting.get(id)?.forEach(old => old.withdraw())
    }
    return delivery
  }

  /**
   * Puts an empty credential on the response, for the session with this id if there was one. If the response is
   * slow to leave, the empty value is withdrawn, since it could erase a login made meanwhile and the old value opens
   * nothing anyway. The exception is a header whose client `asked` to log out.
   */
  static ofLogout(
    settings: SessionSettings,
    reply: FastifyReply,
    via: Via,
    id: string | undefined,
    asked: boolean,
  ): Delivery {
    const delivery = new Delivery(settings, reply, via)
    delivery.#writer.set(reply, '', 0)
    const withdraw = surviving(reply.log, () => delivery.withdraw())
    if (via === 'cookie' || !asked) setTimeout(withdraw, LONGEST_WAIT_TO_CLEAR).unref()
    if (id === undefined) return delivery
    for (const other of waiting.get(id) ?? []) if (other.#record !== undefined) other.withdraw()
    delivery.#wait(id)
    return delivery
  }

  /** Other requests know an existing secret and may rotate it at any moment. A new secret is safe until we have waited. */
  get mayBeStale(): boolean {
    return !this.isNewSecret || this.#turn.isOver
  }

  withdraw(): void {
    const wasPending = this.isPending
    this.isPending = false
    if (wasPending && !headersHaveLeft(this.#reply)) this.#writer.withdraw(this.#reply)
  }

  /** Asks the store, and withdraws the cookie if it no longer opens its session. */
  async recheck(): Promise<void> {
    if (this.#record === undefined) return
    try {
      const current = await loadSession(this.#settings, this.#record.id, this.#reply.log)
      if (current?.record.secretHash !== this.#record.secretHash) this.withdraw()
    } catch (error) {
      announceFailure(error, AuthState.of(this.#reply.request))
      // The store cannot tell. The browser needs a new secret, but can do without an extension.
      if (!this.isNewSecret) this.withdraw()
    }
  }

  /** A stream's headers wait for its first chunk, and a hijacked reply's for the app. No hook runs before they leave. */
  #wait(id: string): void {
    const all = (waiting.get(id) ?? new Set()).add(this)
    waiting.set(id, all)
    const again = (): void => void timer.refresh()
    const check = surviving(this.#reply.log, () => {
      if (this.isPending && !headersHaveLeft(this.#reply) && !isClosed(this.#reply)) this.recheck().then(again, again)
      else if (all.delete(this) && all.size === 0) waiting.delete(id)
    })
    const timer = setTimeout(check, RECHECK_EVERY).unref()
  }
}
