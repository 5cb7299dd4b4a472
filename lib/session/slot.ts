import type { FastifyRequest } from 'fastify'
import type { AuthState } from '../auth/state.js'
import { CallQueue } from './calls.js'
import type { RequestSession } from './request-session.js'

const kSlot = Symbol('fastify-auth-suite.session')
type Slotted = FastifyRequest & { [kSlot]?: SessionSlot }

/** What the session's hooks and `request.session` share about one request. Only the methods here change it. */
export class SessionSlot {
  #session: RequestSession | undefined
  #withheld: RequestSession | undefined
  #controls: object | undefined
  #calls: CallQueue | undefined
  #finalSave: 'due' | 'begun' | 'abandoned' = 'due'
  #saving: PromiseLike<unknown> | undefined
  #hasAnnouncedDrop = false

  /** Returns nothing ahead of the session's hook. */
  static of(request: Slotted): SessionSlot | undefined {
    return request[kSlot]
  }

  static open(request: Slotted): SessionSlot {
    return (request[kSlot] = new SessionSlot())
  }

  /** It stays `undefined` if the route skips the session, or if its load fails. */
  get session(): RequestSession | undefined {
    return this.#session
  }

  /** A loaded session that the app may not see, since `toAuth` is still running or has failed. */
  get withheld(): RequestSession | undefined {
    return this.#withheld
  }

  /** `request.session`, once it has been read. */
  get controls(): object | undefined {
    return this.#controls
  }

  /** The app's calls to `request.session`, once it has made one. */
  get calls(): CallQueue | undefined {
    return this.#calls
  }

  /**
   * `due` until `onSend`, which a hijacked reply never reaches. `abandoned`: a write failed and the response is being
   * replaced by an error, so `onSend` must not try again. An explicit call, as in an error handler, still writes.
   */
  get finalSave(): 'due' | 'begun' | 'abandoned' {
    return this.#finalSave
  }

  /** The final save, while the store has yet to answer it. */
  get saving(): PromiseLike<unknown> | undefined {
    return this.#saving
  }

  /** The audit event for a dropped write has been published. A request has one at most. */
  get hasAnnouncedDrop(): boolean {
    return this.#hasAnnouncedDrop
  }

  withhold(session: RequestSession): void {
    this.#withheld = session
  }

  /** From now on, the app sees this session. */
  show(session: RequestSession): void {
    this.#session = session
    this.#withheld = undefined
  }

  /** Keeps `request.session`, so that each read returns the same object. */
  keepControls(controls: object): object {
    return (this.#controls = controls)
  }

  /** Returns the queue of the app's calls. The first call makes it. */
  openCalls(state: AuthState): CallQueue {
    return (this.#calls ??= new CallQueue(state))
  }

  beginFinalSave(): void {
    this.#finalSave = 'begun'
  }

  abandonFinalSave(): void {
    this.#finalSave = 'abandoned'
  }

  waitForSave(saving: PromiseLike<unknown>): void {
    this.#saving = saving
  }

  stopWaitingForSave(): void {
    this.#saving = undefined
  }

  noteDropAnnounced(): void {
    this.#hasAnnouncedDrop = true
  }
}
