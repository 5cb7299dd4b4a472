import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Session, SessionData } from '../../types/session.js'
import type { Awaitable } from '../../types/time.js'
import { asError, errors } from '../errors.js'
import { isObject, Options } from '../options.js'
import type { Settings } from './settings.js'
import { fieldsToJson } from './values.js'
import type { Visit } from './visit.js'
import { WatchedPromise } from './watched-promise.js'

/** How the app's calls stand, for the final save. */
export interface Progress {
  /** Resolves when no call is under way. */
  running?: Promise<void> | undefined
  /** The store failed, and has not worked since. */
  storeFailure?: Error | undefined
  /** Calls that failed while nobody was waiting for them. */
  readonly failed: { call: WatchedPromise<unknown>; error: Error }[]
}

/** `request.session`: checks the app's calls, and runs them one at a time. */
export class Controls implements Session {
  readonly #settings: Settings
  readonly #reply: FastifyReply
  /** Without a visit, a way to make the error that says why. */
  readonly #source: Visit | (() => Error)
  #progress: Progress | undefined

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

  static progressOf({ session }: FastifyRequest): Progress | undefined {
    return session instanceof Controls ? session.#progress : undefined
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

  /** A hijacked reply sends only what is on the raw response. */
  #exposeCookie(visit: Visit): void {
    const { raw } = this.#reply
    if (!visit.setsCookie || raw.headersSent) return
    for (const name of ['set-cookie', 'cache-control']) raw.setHeader(name, this.#reply.getHeader(name) ?? [])
  }

  #inTurn<Result>(action: (visit: Visit) => Awaitable<Result>): Promise<Result> {
    const progress = (this.#progress ??= { failed: [] })
    const attempt = async (): Promise<Result> => {
      const result = await action(this.#visit)
      progress.storeFailure = undefined
      this.#exposeCookie(this.#visit)
      return result
    }
    const result = progress.running?.then(attempt) ?? attempt()
    const call = WatchedPromise.of(result)
    const leave = (): void => {
      if (progress.running === running) progress.running = undefined
    }
    const running = result.then(leave, (thrown: unknown) => {
      const error = asError(thrown)
      if (error instanceof errors.Unavailable) progress.storeFailure = error
      if (!call.heard) progress.failed.push({ call, error })
      if (!call.heard || error === progress.storeFailure) this.#reply.log.error({ err: error }, 'a session call failed')
      leave()
    })
    progress.running = running
    return call
  }

  #write<Result = void>(action: (visit: Visit) => Awaitable<boolean>, result?: () => Result): Promise<Result> {
    return this.#inTurn(async visit => {
      if (!(await action(visit))) throw new errors.SessionEnded()
      return result?.() as Result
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
    let result: Result
    const update = (data: object): Result => (result = change(data as SessionData))
    return this.#write(
      visit => visit.commit({ update }),
      () => result,
    )
  }

  save(): Promise<void> {
    return this.#write(visit => visit.commit())
  }

  reload(): Promise<boolean> {
    return this.#inTurn(visit => visit.reload())
  }
}
