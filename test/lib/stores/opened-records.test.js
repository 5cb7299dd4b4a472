import crypto from 'node:crypto'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { memoryStore } from 'fastify-auth-suite'
import { sealedStore } from 'fastify-auth-suite/stores/sealed'
import t from 'tap'
import { fixture } from '../../support/store-checks.js'

const keys = [crypto.randomBytes(32)]
const record = { ...JSON.parse(fixture('simple.json')), retiredHashes: 'a b', expiration: 1000 }

async function sealing(inner, options = { keys }) {
  const store = sealedStore(inner, options)
  await store.prepare(() => {})
  return store
}

t.test('a record is decrypted once, and not at all by the process that wrote it', async t => {
  const inner = memoryStore()
  const [writer, reader] = [await sealing(inner), await sealing(inner)]
  const decryptions = t.capture(crypto, 'createDecipheriv', crypto.createDecipheriv)
  writer.create(record)
  t.strictSame([writer.load(record.id), decryptions().length], [record, 0])
  t.strictSame([reader.load(record.id), reader.load(record.id), decryptions().length], [record, record, 1])
})

for (const how of ['written', 'read']) {
  t.test(`a record that was ${how} a moment ago is refused once any field has been altered`, async t => {
    const inner = memoryStore()
    const store = await sealing(inner)
    ;(how === 'written' ? store : await sealing(inner)).create(record)
    // The memory store hands out its own object, so this also alters the one that the cache was shown.
    const stored = inner.load(record.id)
    t.strictSame(Object.keys(stored).sort(), Object.keys(record).sort())
    for (const [field, value] of Object.entries(stored)) {
      t.strictSame(store.load(record.id), record)
      stored[field] = typeof value === 'number' ? value + 1 : `${value.slice(0, -2)}*${value.slice(-1)}`
      t.equal(store.load(record.id), undefined, field)
      stored[field] = value
    }
  })
}

t.test("another process's write and its logout are seen at once, and a write that lost is never read", async t => {
  const inner = memoryStore()
  const [store, other] = [await sealing(inner), await sealing(inner)]
  const [won, lost] = ['won', 'lost'].map(n => ({ ...record, version: record.version + 1, data: `{"n":"${n}"}` }))
  store.create(record)
  t.strictSame([other.save(won, record.version), store.load(record.id)], [true, won])
  t.strictSame([store.save(lost, record.version), store.load(record.id)], [false, won])
  other.destroy(record.id)
  t.equal(store.load(record.id), undefined)
})

t.test('what one store has opened stays closed to a store with other keys', async t => {
  const inner = memoryStore()
  ;(await sealing(inner)).create(record)
  t.equal((await sealing(inner, { keys: [crypto.randomBytes(32)] })).load(record.id), undefined)
})

t.test('the opened records are bounded in bytes, whatever their size, and keep no text around an id', async t => {
  setFlagsFromString('--expose-gc')
  const heap = () => (runInNewContext('gc')(), process.memoryUsage().heapUsed / 2 ** 20)
  const stores = []
  for (const [count, characters, around] of [
    [80_000, 1, 0],
    [1000, 30_000, 0],
    [1000, 1, 100_000],
  ]) {
    const [before, store] = [heap(), await sealing({ ...memoryStore(), create() {} })]
    for (let n = 0; n < count; n++) {
      const header = Buffer.from(String(n).padStart(22 + around, 'x')).toString()
      store.create({ ...record, id: header.slice(-22), data: JSON.stringify({ text: '€'.repeat(characters) }) })
    }
    stores.push(store)
    const grown = heap() - before
    t.ok(grown < 34, `${grown} MiB`)
  }
})
