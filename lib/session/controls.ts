import type { FastifyReply, FastifyRequest } from 'fastify'
import type { SessionData } from '../../types/auth.js'
import type { Session } from '../../types/session.js'
import type { Awaitable } from '../../types/time.js'
import { AuthState } from '../auth-state.js'
import { errors, unavailable } from '../errors.js'
import { isObject, Options } from '../options.js'
import { CallQueue } from './calls.js'
import { RequestSession, type WriteOutcome } from './request-session.js'
import type { SessionSettings } from './settings.js'
import { fieldsToJson } from './values.js'

/** The methods of `request.session`. Each checks its arguments, and then runs on the request session in its turn. */
export class Controls implements Session {
  readonly #settings: SessionSettings
  readonly #reply: FastifyReply
  #calls: CallQueue | undefined

  private constructor(settings: SessionSettings, reply: FastifyReply) {
    this.#settings = settings
    this.#reply = reply
  }

  // These are static so that apps do not find them on `request.session`.

  /** Gives the request its `request.session`. */
  static attach(settings: SessionSettings, reply: FastifyReply): void {
    // Users of other plugins write `request.session.username = …`. It must throw, since it would not be saved.
    ;(reply.request as { session: unknown }).session = Object.preventExtensions(new Controls(settings, reply))
  }

  static of({ session }: FastifyRequest): Controls | undefined {
    return session instanceof Controls ? session : undefined
  }

  /** Gives the calls that the app has made, or `undefined` if it made none. */
  static callsOf({ session }: FastifyRequest): CallQueue | undefined {
    return session instanceof Controls ? session.#calls : undefined
  }

  /** The request's session. Throws if the route has none, or if the load failed. */
  get #session(): RequestSession {
    const { request } = this.#reply
    const session = RequestSession.of(request)
    if (session !== undefined) return session
    if (request.routeOptions.config.session !== false) throw unavailable(AuthState.of(request)?.unavailable)
    throw new errors.InvalidUse('This route has no session: its config says { session: false }')
  }

  get data(): SessionData {
    return this.#session.data as SessionData
  }

  get id(): string {
    return this.#session.id
  }

  /** The app may hijack the reply next, and Fastify then sends only the headers that are on the raw response. */
  #copyCookieToRaw(session: RequestSession): void {
    const { raw } = this.#reply
    if (!session.setsCookie || raw.headersSent) return
    for (const name of ['set-cookie', 'cache-control']) raw.setHeader(name, this.#reply.getHeader(name) ?? [])
  }

  #inTurn<Result>(action: (session: RequestSession) => Awaitable<Result>): Promise<Result> {
    return (this.#calls ??= new CallQueue(this.#reply.log)).add(async () => {
      const result = await action(this.#session)
      this.#copyCookieToRaw(this.#session)
      return result
    })
  }

  /** Runs a write in its turn. If the write is dropped, the app's call rejects with a 409. */
  #write<Result = void>(
    action: (session: RequestSession) => Awaitable<WriteOutcome>,
    result?: () => Result,
  ): Promise<Result> {
    return this.#inTurn(async session => {
      if ((await action(session)) === 'dropped') throw new errors.SessionEnded()
      return result?.() as Result
    })
  }

  login(fields: Partial<SessionData>, options: Parameters<Session['login']>[1] = {}): Promise<void> {
    return this.#inTurn(async session => {
      if (!this.#settings.hasLogin) throw new errors.InvalidUse('login() needs the option identify, which is false')
      if (!isObject(fields)) throw new errors.InvalidUse('login() takes an object, such as login({ username })')
      const expiration = new Options('login', options, ['expiration']).duration('expiration') ?? null
      const login = { fields: JSON.stringify(fieldsToJson(fields, this.#settings.maxSize)), expiration }
      if ((await session.commit({ login })) === 'done') return
      const error = new errors.SessionEnded()
      error.message +=
        ". To end a user's other sessions, call login() first, then revokeAll(user, { except: request.session.id })"
      throw error
    })
  }

  regenerate(): Promise<void> {
    return this.#write(session => session.commit({ rotate: true }))
  }

  destroy(): Promise<void> {
    return this.#write(session => session.destroy())
  }

  update<Result>(change: (data: SessionData) => Result): Promise<Result> {
    let result: Result
    const update = (data: object): Result => (result = change(data as SessionData))
    return this.#write(
      session => session.commit({ update }),
      () => result,
    )
  }

  save(): Promise<void> {
    return this.#write(session => session.commit())
  }

  reload(): Promise<boolean> {
    return this.#inTurn(session => session.reload())
  }
}
