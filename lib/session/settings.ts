import { randomBytes } from 'node:crypto'
import type { SessionData, SessionOptions } from '../../types/session.js'
import type { Clock } from '../../types/time.js'
import { isPromise } from '../awaitable.js'
import { errors } from '../errors.js'
import {
  COOKIE_ATTRIBUTES,
  COOKIE_NAME,
  cookieAttributes,
  CookieWriter,
  type Serialize,
} from '../http/cookie-writer.js'
import { type CrossSiteCheck, crossSiteCheck } from '../http/cross-site.js'
import { TOKEN } from '../http/headers.js'
import { KeyedQueue } from '../keyed-queue.js'
import { isObject, Options } from '../options.js'
import { memoryStore } from '../stores/memory.js'
import { BoundedStore } from './bounded-store.js'
import { Draft } from './draft.js'
import type { Limits } from './record.js'

/** One registration of the `session` plugin. */
export interface Settings extends Limits {
  readonly create: () => object
  readonly identify: (data: object) => string | null
  readonly hasLogin: boolean
  readonly cookie: CookieWriter
  readonly store: BoundedStore
  /** Writes that met a conflict, by session id. */
  readonly conflicts: KeyedQueue
  readonly maxSize: number
  readonly isCrossSite: CrossSiteCheck | undefined
  readonly now: Clock
}

/** Anything else would make unlike users alike: every object reads as "[object Object]". */
export function toUser(id: unknown): string | null {
  if (id === undefined || id === null || id === '') return null
  if (typeof id === 'string') return id
  if (typeof id === 'bigint' || (typeof id === 'number' && Number.isFinite(id))) return String(id)
  throw new errors.InvalidUse('A user id must be a string or a number. Check what identify returns')
}

function cookieOf(options: Options<SessionOptions>, serialize: Serialize): CookieWriter {
  const { cookie: given = {}, store } = options.given
  const cookie = options.nested('cookie', given, ['name', ...COOKIE_ATTRIBUTES])
  const name = cookie.text('name', TOKEN, COOKIE_NAME)
  if (name === undefined && store !== undefined) {
    const suggestion = given.secure === false ? 'session' : '__Host-session'
    cookie.fail('name', `is required with a store, since the default changes at each start. Use '${suggestion}'`)
  }
  const attributes = cookieAttributes(cookie, name)
  const { secure, path, domain } = attributes
  const prefix = !secure ? '' : path === '/' && domain === undefined ? '__Host-' : '__Secure-'
  return new CookieWriter(name ?? `${prefix}${randomBytes(8).toString('hex')}`, attributes, serialize)
}

function sharesState(one: unknown, other: unknown): boolean {
  if (typeof one !== 'object' || typeof other !== 'object' || one === null || other === null) return false
  if (one === other && !Object.isFrozen(one)) return true
  return Object.entries(one).some(([key, value]) => sharesState(value, Reflect.get(other, key)))
}

function checkCreate(options: Options<SessionOptions>, { create, identify }: Settings): void {
  const fresh = create()
  if (!isObject(fresh) || isPromise(fresh)) options.fail('create', 'must return an object, and not a promise of one')
  if (sharesState(new Draft(fresh).data, create())) {
    options.fail('create', 'must build a new object each time, nested ones too: visitors would share this one')
  }
  if (identify(fresh) !== null) {
    options.fail('identify', 'names a user for a new visitor. It must return undefined for what create returns')
  }
}

export function sessionSettings(given: SessionOptions, serialize: Serialize): Settings {
  const options = new Options('session', given, [
    'identify',
    'create',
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
          ['load', 'create', 'save', 'destroy', 'clear'],
          'a SessionStore, such as sqliteStore({ database }) or expressStore(store)',
        )
  const settings: Settings = {
    create: options.callback('create') ?? (() => ({})),
    identify: identify === false ? () => null : data => toUser(identify(data as SessionData)),
    hasLogin: identify !== false,
    expiration: options.duration('expiration', '30m'),
    maxLifetime: options.duration('maxLifetime'),
    cookie: cookieOf(options, serialize),
    store: new BoundedStore(store, options.timeout('storeTimeout', '2s')),
    conflicts: new KeyedQueue(),
    maxSize: options.count('maxSize') ?? 65_536,
    isCrossSite: crossSiteCheck(options),
    now: options.clock('now'),
  }
  checkCreate(options, settings)
  return settings
}
