import assert from 'node:assert/strict'
import { setTimeout } from 'node:timers/promises'
import type { SessionRecord, SessionStore } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import { hashSecret, newId, newSecret } from '../session/records/credential.js'
import { FORMAT } from '../stores/record/format.js'

const HOUR = 3_600_000
const AWKWARD_TEXTS = [
  'a\0b',
  '🍪',
  '\n\u2028',
  '\ud800',
  '\udc00',
  `'"\\`,
  '{a}',
  '{}',
  ',"data":',
  '%_*',
  'A',
  'a',
  'a ',
  '7',
]

async function add(store: SessionStore, fields: Partial<SessionRecord> = {}): Promise<SessionRecord> {
  const now = Date.now()
  const record = {
    ...{ format: FORMAT, version: 1, user: null, expiresAt: now + HOUR, id: newId(), name: 'conformance' },
    ...{ secretHash: hashSecret(newSecret()), retiredHashes: '', retiredAt: 0, startedAt: now, updatedAt: now },
    ...{ expiration: null, data: '{"count":0}', ...fields },
  }
  await store.firstData?.(record.id)
  await store.create(record)
  return record
}

const next = (record: SessionRecord, fields: Partial<SessionRecord> = {}): SessionRecord => ({
  ...record,
  version: record.version + 1,
  ...fields,
})

async function assertHolds(store: SessionStore, record: SessionRecord): Promise<void> {
  assert.deepEqual({ ...(await store.load(record.id)) }, record)
}

async function assertLists(store: SessionStore, user: string, records: SessionRecord[]): Promise<void> {
  if (store.listByUser === undefined) return
  const sorted = (list: SessionRecord[]) => list.map(each => ({ ...each })).sort((a, b) => (a.id < b.id ? -1 : 1))
  assert.deepEqual(sorted(await store.listByUser(user)), sorted(records))
}

const CHECKS: Record<string, (store: SessionStore) => Promise<void>> = {
  async 'a miss is undefined, and destroying it is no error'(store) {
    assert.equal(await store.load(newId()), undefined)
    await store.destroy(newId())
  },

  async 'a record comes back as it went in'(store) {
    const data = JSON.stringify({ z: 1, a: 'x'.repeat(60_000) })
    const retiredHashes = `${hashSecret('a')} ${hashSecret('b')}`
    await assertHolds(store, await add(store, { user: newId(), expiration: 90 * 24 * HOUR, retiredHashes, data }))
  },

  async 'save replaces the expected version'(store) {
    const second = next(await add(store), { data: '{"count":1}', user: newId(), expiresAt: Date.now() + 2 * HOUR })
    assert.equal(await store.save(second, 1), true)
    await assertHolds(store, second)
  },

  async 'save refuses any other version, and writes nothing'(store) {
    const record = await add(store)
    const current = { ...record, version: 12 }
    await store.save(current, 1)
    for (const expected of [1, 11, 13, 120]) {
      assert.equal(await store.save({ ...record, version: expected + 1, data: '{}' }, expected), false)
    }
    await assertHolds(store, current)
  },

  async 'save does not bring back a destroyed record'(store) {
    const record = await add(store)
    await store.destroy(record.id)
    assert.equal(await store.save(next(record), 1), false)
    assert.equal(await store.load(record.id), undefined)
  },

  async 'of twenty saves at once, exactly one wins'(store) {
    const record = await add(store)
    const rivals = Array.from({ length: 20 }, (_, count) => next(record, { data: JSON.stringify({ count }) }))
    const outcomes = await Promise.all(rivals.map(async rival => store.save(rival, 1)))
    const [winner, ...others] = rivals.filter((_, index) => outcomes[index])
    assert.ok(winner !== undefined && others.length === 0, `${outcomes.filter(Boolean).length} saves won`)
    await assertHolds(store, winner)
  },

  async 'destroy wins against a save at the same time'(store) {
    const [one, other] = [await add(store), await add(store)]
    await Promise.all([
      store.save(next(one), 1),
      store.destroy(one.id),
      store.destroy(other.id),
      store.save(next(other), 1),
    ])
    assert.deepEqual([await store.load(one.id), await store.load(other.id)], [undefined, undefined])
  },

  async 'ids that differ only in letter case are different'(store) {
    const tail = newId().slice(1)
    await add(store, { id: `a${tail}` })
    assert.equal(await store.load(`A${tail}`), undefined)
  },

  async 'any text survives, in data and in user ids'(store) {
    const unique = newId()
    const added = AWKWARD_TEXTS.map(text => add(store, { user: unique + text, data: JSON.stringify({ [text]: text }) }))
    for (const record of await Promise.all(added)) {
      await assertHolds(store, record)
      await assertLists(store, record.user ?? '', [record])
    }
  },

  async 'expired records go, and live and extended ones stay'(store) {
    const live = await add(store)
    const extend = async (triesLeft: number): Promise<SessionRecord> => {
      const record = next(await add(store, { expiresAt: Date.now() + 2000 }), { expiresAt: Date.now() + HOUR })
      // On a busy machine, the record can expire before it is extended.
      return (await store.save(record, 1)) || triesLeft === 0 ? record : extend(triesLeft - 1)
    }
    const extended = await extend(2)
    const expired = await add(store, { expiresAt: Date.now() + 2000 })
    // A store that expires records itself may round to seconds.
    for (let tries = 0; tries < 50 && (await store.load(expired.id)) !== undefined; tries++) {
      await setTimeout(100)
      await store.clear(Date.now())
    }
    assert.equal(await store.load(expired.id), undefined)
    await assertHolds(store, live)
    await assertHolds(store, extended)
  },

  async 'listByUser, if there is one, follows logins, changes of user and logouts'(store) {
    const [user, other] = [newId(), newId()]
    const [kept, moving, leaving] = await Promise.all([
      add(store, { user }),
      add(store, { user }),
      add(store, { user }),
    ])
    const [joined, moved] = [next(await add(store), { user }), next(moving, { user: other })]
    await Promise.all([store.save(joined, 1), store.save(moved, 1), store.destroy(leaving.id)])
    await assertLists(store, user, [kept, joined])
    await assertLists(store, other, [moved])
    await assertLists(store, newId(), [])
  },
}

/**
 * Returns the checks that every session store must pass, for any test runner. Each `run` rejects if the store fails it.
 * They use random ids, so the store need not be empty.
 *
 * @example
 * for (const { name, run } of storeConformance(() => myStore(client))) test(name, run)
 */
export function storeConformance(
  makeStore: () => Awaitable<SessionStore>,
): { name: string; run: () => Promise<void> }[] {
  return Object.entries(CHECKS).map(([name, check]) => ({
    name,
    async run() {
      const store = await makeStore()
      await store.prepare?.()
      await check(store)
    },
  }))
}
