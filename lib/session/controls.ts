import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Session, SessionData } from '../../types/session.js'
import type { Awaitable } from '../../types/time.js'
import { asError, errors } from '../errors.js'
import { isObject, Options } from '../options.js'
import type { Settings } from './settings.js'
import { fieldsToJson } from './values.js'
import type { Visit } from './visit.js'

/** `request.session`: checks the app's calls, and runs them one at a time. */
export class Controls implements Session {
  readonly #settings: Settings
  readonly #reply: FastifyReply
  /** Without a visit, a way to make the error that says why. */
  readonly #source: Visit | (() => Error)
  #running: Promise<Error | undefined> | undefined
  #storeFailure: Error | undefined

  constructor(settings: Settings, reply: FastifyReply, source: Visit | (() => Error)) {
    this.#settings = settings
    this.#reply = reply
    this.#source = source
  }

  // Static, so that apps do not find them on `request.session`.
  static visitOf(request: FastifyRequest): Visit | undefined {
    const { session } = request
    return session instanceof Controls && typeof session.#source !== 'function' ? session.#source : undefined
  }

  /** The calls still under way, which give their error if the last one fails, and the store's latest failure. */
  static progressOf(request: FastifyRequest): [running: Promise<Error | undefined> | undefined, Error | undefined] {
    const { session } = request
    return session instanceof Controls ? [session.#running, session.#storeFailure] : [undefined, undefined]
  }

  get #visit(): Visit {
    if (typeof this.#source === 'function') throw this.#source()
    return this.#source
  }

  get data(): SessionData {
    return this.#visit.data as SessionData
  }

  get id(): string {
    return this.#visit.id
  }

  async #attempt<Result>(action: (visit: Visit) => Awaitable<Result>): Promise<Result> {
    const visit = this.#visit
    try {
      const result = await action(visit)
      this.#storeFailure = undefined
      this.#exposeCookie(visit)
      return result
    } catch (error) {
      if (error instanceof errors.Unavailable) {
        this.#storeFailure = error
        this.#reply.log.error({ err: error.cause }, 'the session store is unavailable')
      }
      throw error
    }
  }

  /** A hijacked reply sends only what is on the raw response. */
  #exposeCookie(visit: Visit): void {
    const { raw } = this.#reply
    if (!visit.setsCookie || raw.headersSent) return
    for (const name of ['set-cookie', 'cache-control']) raw.setHeader(name, this.#reply.getHeader(name) ?? [])
  }

  #inTurn<Result>(action: (visit: Visit) => Awaitable<Result>): Promise<Result> {
    const result = this.#running?.then(() => this.#attempt(action)) ?? this.#attempt(action)
    const leave = (error?: Error): Error | undefined => {
      if (this.#running === running) this.#running = undefined
      return error
    }
    const running = result.then(
      () => leave(),
      (error: unknown) => leave(asError(error)),
    )
    this.#running = running
    return result
  }

  #write(action: (visit: Visit) => Awaitable<boolean>): Promise<void> {
    return this.#inTurn(async visit => {
      if (!(await action(visit))) throw new errors.SessionEnded()
    })
  }

  login(fields: Partial<SessionData>, options: Parameters<Session['login']>[1] = {}): Promise<void> {
    return this.#write(visit => {
      if (!this.#settings.hasLogin) throw new errors.InvalidUse('login() needs the option identify, which is false')
      if (!isObject(fields)) throw new errors.InvalidUse('login() takes an object, such as login({ username })')
      const expiration = new Options('login', options, ['expiration']).duration('expiration') ?? null
      return visit.commit({ login: { fields: JSON.stringify(fieldsToJson(fields)), expiration } })
    })
  }

  regenerate(): Promise<void> {
    return this.#write(visit => visit.commit({ regenerate: true }))
  }

  destroy(): Promise<void> {
    return this.#write(visit => visit.destroy())
  }

  update<Result>(change: (data: SessionData) => Result): Promise<Result> {
    return this.#inTurn(async visit => {
      let result: Result | undefined
      if (!(await visit.commit({ update: data => (result = change(data as SessionData)) }))) {
        throw new errors.SessionEnded()
      }
      return result as Result
    })
  }

  save(): Promise<void> {
    return this.#write(visit => visit.commit())
  }

  reload(): Promise<boolean> {
    return this.#inTurn(visit => visit.reload())
  }
}
