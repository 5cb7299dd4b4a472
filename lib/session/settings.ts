import { randomBytes } from 'node:crypto'
import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import type { SessionData } from '../../types/auth.js'
import type { SessionOptions } from '../../types/session.js'
import { isPromise, within } from '../async/awaitable.js'
import { errors } from '../reporting/errors.js'
import {
  COOKIE_ATTRIBUTES,
  COOKIE_NAME,
  cookieAttributes,
  CookieWriter,
  type Serialize,
} from '../http/cookie-writer.js'
import { type CrossSiteCheck, crossSiteCheck } from '../http/cross-site.js'
import { HeaderWriter } from '../http/header-writer.js'
import { HTTP_NAME } from '../http/headers.js'
import { KeyedQueue } from '../async/keyed-queue.js'
import { isObject, Options } from '../options/options.js'
import { memoryStore } from '../stores/memory.js'
import { STORE_METHODS } from '../stores/methods.js'
import { onceLogger, type Warn } from '../reporting/warn-once.js'
import { ParseCache } from './data/parse-cache.js'
import { TrackedData } from './data/tracked.js'
import { BoundedStore } from './records/bounded-store.js'
import type { Records } from './records/storage.js'

/** The options of one `session` plugin, checked and ready for use. */
export interface SessionSettings extends Records {
  readonly hasLogin: boolean
  /** The app's callback, under its timeout. */
  readonly toAuth: ((data: object, request: FastifyRequest) => unknown) | undefined
  readonly cookie: CookieWriter
  readonly isCookiePersistent: boolean
  readonly header: HeaderWriter | undefined
  readonly isCrossSite: CrossSiteCheck | undefined
}

/**
 * Returns a user id as text, or `null` for nobody. Throws for an object: every one reads as "[object Object]", so all
 * users would be the same.
 */
export function toUser(id: unknown): string | null {
  if (id === undefined || id === null || id === '') return null
  if (typeof id === 'string') return id
  if (typeof id === 'bigint' || (typeof id === 'number' && Number.isFinite(id))) return String(id)
  throw new errors.InvalidUse('A user id must be a string or a number. Check what identify returns')
}

function cookieOf(options: Options<SessionOptions>, serialize: Serialize, warnOnce: Warn): CookieWriter {
  const { cookie: given = {}, store } = options.given
  const cookie = options.nested('cookie', given, ['name', 'persistent', ...COOKIE_ATTRIBUTES])
  cookie.flag('persistent')
  const name = cookie.text('name', HTTP_NAME, COOKIE_NAME)
  if (name === undefined && store !== undefined) {
    const suggestion = given.secure === false ? 'session' : '__Host-session'
    cookie.fail('name', `is required with a store, since the default changes at each start. Use '${suggestion}'`)
  }
  const attributes = cookieAttributes(cookie, name)
  const { secure, path, domain } = attributes
  const prefix = !secure ? '' : path === '/' && domain === undefined ? '__Host-' : '__Secure-'
  return new CookieWriter(name ?? `${prefix}${randomBytes(8).toString('hex')}`, attributes, serialize, warnOnce)
}

function headerOf(options: Options<SessionOptions>): HeaderWriter | undefined {
  const name = options.text('header', HTTP_NAME, "a header's name, such as 'session-token'")?.toLowerCase()
  // A browser sends these by itself, or they have another meaning in a response.
  const isTaken =
    /^(sec-|proxy-|content-|accept)|^((set-)?cookie|authorization|origin|referer|host|user-agent|cache-control|connection)$/
  if (name !== undefined && isTaken.test(name))
    options.fail('header', "must be a header of your own, such as 'session-token'")
  return name === undefined ? undefined : new HeaderWriter(name)
}

function toAuthOf(options: Options<SessionOptions>): SessionSettings['toAuth'] {
  const [toAuth, timeout] = [options.callback('toAuth'), options.timeout('timeout', '5s')]
  if (toAuth === undefined) return undefined
  if (options.given.identify === false) options.fail('toAuth', 'runs only for logged-in sessions, so it needs identify')
  return (data, request) => within(timeout, 'toAuth', toAuth(data as SessionData, request))
}

function sharesState(one: unknown, other: unknown): boolean {
  if (typeof one !== 'object' || typeof other !== 'object' || one === null || other === null) return false
  if (one === other && !Object.isFrozen(one)) return true
  return Object.entries(one).some(([key, value]) => sharesState(value, Reflect.get(other, key)))
}

function checkCreate(options: Options<SessionOptions>, { create, identify }: SessionSettings): void {
  const fresh = create()
  if (!isObject(fresh) || isPromise(fresh)) options.fail('create', 'must return an object, and not a promise of one')
  if (sharesState(new TrackedData(fresh, Infinity).data, create())) {
    options.fail('create', 'must build a new object each time, nested ones too: visitors would share this one')
  }
  if (identify(fresh) !== null) {
    options.fail('identify', 'names a user for a new visitor. It must return undefined for what create returns')
  }
}

/** Reads the options of `session`. Throws, naming the fix, if one is wrong. */
export function sessionSettings(given: SessionOptions, serialize: Serialize, log: FastifyBaseLogger): SessionSettings {
  const options = new Options('session', given, [
    'identify',
    'create',
    'toAuth',
    'timeout',
    'header',
    'expiration',
    'maxLifetime',
    'cookie',
    'store',
    'storeTimeout',
    'maxSize',
    'csrf',
    'now',
  ])
  const { identify } = given
  if (identify !== false && typeof identify !== 'function') {
    options.fail('identify', 'is required: pass a function, data => data.username, or false for no login')
  }
  const store =
    given.store === undefined
      ? memoryStore()
      : options.implementing(
          'store',
          STORE_METHODS,
          'a SessionStore, such as sqliteStore({ database }) or expressStore(store)',
        )
  const warnOnce = onceLogger(log)
  const settings: SessionSettings = {
    create: options.callback('create') ?? (() => ({})),
    identify: identify === false ? () => null : data => toUser(identify(data as SessionData)),
    hasLogin: identify !== false,
    expiration: options.duration('expiration', '30m'),
    maxLifetime: options.duration('maxLifetime'),
    cookie: cookieOf(options, serialize, warnOnce),
    isCookiePersistent: given.cookie?.persistent !== false,
    header: headerOf(options),
    toAuth: toAuthOf(options),
    store: new BoundedStore(store, options.timeout('storeTimeout', '2s')),
    conflicts: new KeyedQueue(),
    parsed: new ParseCache(),
    maxSize: options.count('maxSize') ?? 65_536,
    isCrossSite: crossSiteCheck(options),
    now: options.clock('now'),
    warnOnce,
  }
  checkCreate(options, settings)
  return settings
}
