import type { SessionRecord, SessionStore } from '../../types/store.js'
import { after } from '../async/awaitable.js'
import { Options } from '../options/options.js'
import { onceLogger } from '../reporting/warn-once.js'
import { STORE_METHODS } from './methods.js'
import { OpenedRecords } from './opened-records.js'
import { isReadable, isSessionId } from './record/format.js'
import { seal, unseal } from './seal.js'

/** Options of `sealedStore`. */
interface SealedStoreOptions {
  /** Random keys of 32 bytes or more. The first seals, and all of them open. One that is `undefined` stops the boot. */
  keys: readonly (string | Uint8Array | undefined)[]
  /** Opens records that were stored before sealing was switched on. Until it is off again, records can be forged. */
  acceptPlain?: boolean | undefined
}

const SHORTEST_KEY = 32
const MAKE_ONE = 'Make one with: openssl rand -base64 32'

function readKeys(options: Options<SealedStoreOptions>): [Uint8Array, ...Uint8Array[]] {
  const { keys } = options.given
  const [first, ...others] = Array.from(Array.isArray(keys) ? keys : [], (key: unknown, index) => {
    const bytes = typeof key === 'string' ? Buffer.from(key) : key
    // It is copied, since the app may wipe its own.
    if (bytes instanceof Uint8Array && bytes.length >= SHORTEST_KEY) return new Uint8Array(bytes)
    const fault =
      key === undefined ? 'is undefined. Is an environment variable unset?' : `is not ${SHORTEST_KEY} bytes or more.`
    return options.fail('keys', `has a key, at index ${index}, that ${fault} ${MAKE_ONE}`)
  })
  return [
    first ?? options.fail('keys', `must list at least one key, such as [process.env.SESSION_KEY]. ${MAKE_ONE}`),
    ...others,
  ]
}

/** The fields are listed, so that one that was added in the database is not passed on as if it were authenticated. */
function withData(record: SessionRecord, data: string): SessionRecord {
  const { format, version, user, expiresAt, id, name, secretHash, retiredHashes } = record
  const { retiredAt, startedAt, updatedAt, expiration } = record
  return {
    format,
    version,
    user,
    expiresAt,
    id,
    name,
    secretHash,
    retiredHashes,
    retiredAt,
    startedAt,
    updatedAt,
    expiration,
    data,
  }
}

/**
 * Wraps a store so that its sessions can be neither read nor altered without a key. Someone who can write to the store
 * can still delete a record, or put an old one back.
 *
 * @example
 * const store = sealedStore(postgresStore({ pool }), { keys: [process.env.SESSION_KEY] })
 */
export function sealedStore(store: SessionStore, options: SealedStoreOptions): SessionStore {
  new Options('sealedStore', { store }, ['store']).implementing('store', STORE_METHODS, 'a SessionStore')
  const read = new Options('sealedStore', options, ['keys', 'acceptPlain'])
  const [keys, acceptPlain] = [readKeys(read), read.flag('acceptPlain') === true]
  const opened = new OpenedRecords()
  let warn = onceLogger()

  function sealed(record: SessionRecord): SessionRecord {
    const stored = withData(record, seal(record, keys[0]))
    opened.keep(stored, record.data)
    return stored
  }

  function refuse(id: string, why: string): undefined {
    warn(`sealedStore counts the record ${isSessionId(id) ? id : 'with a damaged id'} as no session: ${why}`)
  }

  function open(id: string, record: SessionRecord | null | undefined): SessionRecord | undefined {
    if (record === undefined || record === null) return undefined
    if (!isReadable(record) || record.id !== id) return refuse(id, 'it is damaged, or was moved from another id')
    if (record.data.startsWith('{'))
      return acceptPlain ? record : refuse(id, 'it is not sealed. While sealing is being switched on, set acceptPlain')
    const known = opened.dataOf(record)
    if (known !== undefined) return withData(record, known)
    const data = unseal(record, keys)
    if (data === undefined) return refuse(id, 'it was altered, or sealed by a key that is not in keys')
    opened.keep(record, data)
    return withData(record, data)
  }

  const listByUser = store.listByUser?.bind(store)
  return {
    load: id => after(store.load(id), record => open(id, record)),
    create: record => store.create(sealed(record)),
    save: (record, expectedVersion) => store.save(sealed(record), expectedVersion),
    destroy: id => store.destroy(id),
    clear: now => store.clear(now),
    prepare(log) {
      warn = log ?? warn
      return store.prepare?.(warn)
    },
    explainFailure: keepsTimingOut => store.explainFailure?.(keepsTimingOut),
    ...(store.firstData && { firstData: store.firstData.bind(store) }),
    ...(listByUser && {
      listByUser: user => after(listByUser(user), records => records.flatMap(each => open(each.id, each) ?? [])),
    }),
  }
}
