import type { SessionData, SessionFields } from '../../types/auth.js'
import type { Session } from '../../types/session.js'
import type { Awaitable } from '../../types/time.js'
import type { AuthState } from '../auth/state.js'
import { isInSubscriber } from '../reporting/audit.js'
import { asError, errors, unavailable } from '../reporting/errors.js'
import { exposeCredentials } from '../http/cache-policy.js'
import { configOf } from '../http/fastify-internals.js'
import { isObject, Options } from '../options/options.js'
import type { CallQueue } from './calls.js'
import { encodeData } from './data/parse-cache.js'
import { fieldsToJson, setField } from './data/values.js'
import type { Via } from './records/credential.js'
import type { RequestSession, WriteOutcome } from './request-session.js'
import type { SessionSettings } from './settings.js'
import type { SessionSlot } from './slot.js'
import { checkUser } from './user-check.js'

type LoginOptions = NonNullable<Parameters<Session['login']>[1]>

/** Returns the field in which @fastify/passport keeps its user, if that plugin is in scope. */
const passportKeyOf = (request: object): unknown => (request as { passport?: { key?: unknown } }).passport?.key

/** Returns every field of `data` but those in `keep` to its value in `fresh`. */
function resetFields(data: object, keep: unknown[], fresh: object): void {
  for (const key of Object.keys(data).filter(key => !keep.includes(key))) {
    if (Object.hasOwn(fresh, key)) setField(data, key, Reflect.get(fresh, key))
    else Reflect.deleteProperty(data, key)
  }
}

/** The methods of `request.session`. Each checks its arguments, and then runs once the request's earlier calls have finished. */
export class Controls implements Session {
  readonly #settings: SessionSettings
  readonly #state: AuthState
  readonly #slot: SessionSlot
  /** Passport has cleared its user, which it does just before the `regenerate()` of a logout. */
  #isPassportLeaving = false

  constructor(settings: SessionSettings, state: AuthState, slot: SessionSlot) {
    this.#slot = slot
    this.#settings = settings
    this.#state = state
  }

  /** The request's session. Throws if the route has none, or if the load failed. */
  get #session(): RequestSession {
    const { session, withheld } = this.#slot
    if (session !== undefined) return session
    if (withheld !== undefined && this.#state.unavailable === undefined)
      throw new errors.InvalidUse('request.session is not ready inside toAuth. Read the data that toAuth is given')
    if (!this.#isSkipped) throw unavailable(this.#state.unavailable)
    throw new errors.InvalidUse('This route has no session: its config says { session: false }')
  }

  /** An audit subscriber reads a session that is not there, as in an outage. It gets nothing, and no error. */
  get #isHiddenFromSubscriber(): boolean {
    return this.#slot.session === undefined && isInSubscriber()
  }

  get #isSkipped(): boolean {
    return configOf(this.#state.reply.request).session === false
  }

  get data(): SessionData {
    return (this.#isHiddenFromSubscriber ? {} : this.#session.data) as SessionData
  }

  get id(): string {
    return (this.#isHiddenFromSubscriber ? undefined : this.#session.id) as string
  }

  get expiresAt(): Date | undefined {
    // It never throws, since the layout of every page may read it, an error page's too.
    const time = this.#slot.session?.expiresAt
    return time === undefined ? undefined : new Date(time)
  }

  get<Key extends keyof SessionData>(key: Key): SessionData[Key] {
    // Passport reads its user on every route, so a route that skips the session is served as anonymous. It also reads
    // `returnTo` after a login that has already failed with a 503, in a promise that has no `catch`.
    if (this.#slot.session === undefined && (this.#isSkipped || this.#slot.calls?.storeFailure)) return undefined
    const { data } = this
    // The key may come from a client, and `constructor` or `__proto__` is no field.
    return key in Object.prototype && !Object.hasOwn(data, key) ? undefined : data[key]
  }

  set<Key extends keyof SessionData>(key: Key, value: SessionData[Key]): void {
    setField(this.data, key, value)
    if (key === passportKeyOf(this.#state.reply.request)) this.#isPassportLeaving = value === undefined
  }

  get #calls(): CallQueue {
    return this.#slot.openCalls(this.#state)
  }

  #enqueue<Result>(action: (session: RequestSession) => Awaitable<Result>): Promise<Result> {
    return this.#calls.add(async () => action(this.#session))
  }

  #checkWritable(): void {
    if (this.#state.readOnly)
      throw new errors.InvalidUse('A request from rawAuth() can only read its session. Write in a route')
  }

  /** Queues a write. If the write is dropped, the app's call rejects with a 409. */
  #write<Result = void>(
    action: (session: RequestSession) => Awaitable<WriteOutcome>,
    result?: () => Result,
  ): Promise<Result> {
    return this.#enqueue(async session => {
      this.#checkWritable()
      if ((await action(session)) === 'dropped') throw new errors.SessionEnded()
      // Code that takes over the raw response may look for the cookie there.
      if (session.sendsCredential) exposeCredentials(this.#state.reply)
      return result?.() as Result
    })
  }

  /** Checks the options of `login()`, and returns them in the form that a write needs. */
  #readLoginOptions(session: RequestSession, options?: LoginOptions): { via: Via; expiration: number | null } {
    if (options === undefined) return { via: session.via, expiration: null }
    const { header, maxLifetime, warnOnce } = this.#settings
    const read = new Options('login', options, ['expiration', 'via'])
    const via = read.text('via', /^(cookie|header)$/, "'cookie' or 'header'") ?? session.via
    if (via === 'header' && header === undefined)
      read.fail('via', "needs the session's option header, such as 'session-token'")
    if (via === 'cookie' && session.via === 'header')
      read.fail('via', "cannot be 'cookie' for a request that came with the header")
    const expiration = read.duration('expiration') ?? null
    if (expiration !== null && expiration > (maxLifetime ?? Infinity)) {
      warnOnce(
        'the expiration of a login() is longer than maxLifetime, which cuts "remember me" short. Raise maxLifetime',
      )
    }
    return { via, expiration }
  }

  /** Its cookie reaches the raw response only as the headers leave, since an earlier copy slows a login by an eighth. */
  login(fields: SessionFields, options?: LoginOptions): Promise<void> {
    return this.#enqueue(async session => {
      this.#checkWritable()
      const { hasLogin, maxSize } = this.#settings
      if (!hasLogin) throw new errors.InvalidUse('login() needs the option identify, which is false')
      if (!isObject(fields)) throw new errors.InvalidUse('login() takes an object, such as login({ username })')
      const { via, expiration } = this.#readLoginOptions(session, options)
      const login = { fields: encodeData(fieldsToJson(fields, maxSize)), expiration }
      const mayWrite = via === session.via || (await session.switchToHeader()) === 'done'
      if (mayWrite && (await session.commit({ login })) === 'done') return
      const error = new errors.SessionEnded()
      error.message +=
        ". To end a user's other sessions, call login() first, then revokeAll(user, { except: request.session.id })"
      throw error
    })
  }

  confirm(): Promise<void> {
    return this.#write(session => {
      if (session.user === null)
        throw new errors.InvalidUse('confirm() needs a logged-in session. Guard the route, or call login()')
      // Another mechanism has taken `request.auth`, so the password that the app checked may be someone else's.
      if (this.#state.auth !== session.auth) throw new errors.Forbidden()
      return session.commit({ confirm: { expiration: session.expiration } })
    })
  }

  /** `keep` is @fastify/session's form, which @fastify/passport uses: all other fields are reset. */
  regenerate(keep?: unknown): Promise<void> {
    const isPassportLeaving = this.#isPassportLeaving
    this.#isPassportLeaving = false
    const update = Array.isArray(keep) ? (data: object) => resetFields(data, keep, this.#settings.create()) : undefined
    return this.#write(async session => {
      if (update === undefined && (isPassportLeaving || session.isLosingUser)) return this.#logOut(session)
      const outcome = await session.commit({ rotate: true, update, resets: update !== undefined })
      if (outcome === 'done' || !session.mayStillLogIn) return outcome
      // A login usually follows. After a double click there is nothing left to rotate, and that login must still work.
      update?.(session.data)
      return 'done'
    })
  }

  /**
   * The `regenerate()` of a logout never rejects: Passport calls it with no `catch`, which would end the process. If the
   * logout cannot be stored, the response fails instead.
   */
  async #logOut(session: RequestSession): Promise<'done'> {
    try {
      // When such a write is dropped, the session's record has been removed, which is a logout too.
      const endsEitherWay = session.isLosingUser
      if ((await session.commit({ rotate: true })) === 'dropped' && !endsEitherWay) throw new errors.SessionEnded()
    } catch (error) {
      this.#calls.failResponse(asError(error))
    }
    return 'done'
  }

  destroy(): Promise<void> {
    const { session, withheld } = this.#slot
    // A logout needs only the store, so it works while `toAuth` fails. The app still sees none of the data.
    if (session === undefined && withheld !== undefined && this.#state.unavailable !== undefined) {
      withheld.giveUp()
      this.#slot.show(withheld)
    }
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
    return this.#enqueue(async session => {
      if (!(await session.reload())) return false
      try {
        return await checkUser(this.#settings, session, this.#state.reply.request)
      } catch (cause) {
        const error = unavailable(cause)
        if (error !== cause) this.#calls.blameCallback(error)
        throw error
      }
    })
  }
}
