import { createDecipheriv, hkdfSync, randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import expressSession from 'express-session'
import fc from 'fast-check'
import { expressStore, memoryStore, simpleStore } from 'fastify-auth-suite'
import { sealedStore } from 'fastify-auth-suite/stores/sealed'
import t from 'tap'
import { sessionApp } from '../../support/app.js'
import { scratchFolder, startProcess } from '../../support/processes.js'
import { conforms, fixture, opensSample } from '../../support/store-checks.js'
import { onEveryStore } from '../../support/stores.js'

const [key, otherKey] = [1, 2].map(() => randomBytes(32).toString('base64'))
const idOf = cookie => cookie.slice(4, 26)

async function keepsSessions(t, inner) {
  const store = sealedStore(inner, { keys: [key] })
  const { start, run, read } = await sessionApp(t, { store })
  const cookie = await start({ username: 'member', token: 'PRIVATE' })
  await Promise.all(
    [1, 2, 3].map(() => run(cookie, ({ session }) => session.update(data => void (data.n = (data.n ?? 0) + 1)))),
  )
  t.strictSame(await read(cookie), { username: 'member', token: 'PRIVATE', n: 3 })
  t.notMatch(JSON.stringify(await inner.load(idOf(cookie))), 'PRIVATE')
  await run(cookie, ({ session }) => session.destroy())
  t.strictSame(await read(cookie), {})
  return store
}

t.jobs = 3
onEveryStore(t, async (t, inner) => {
  const store = await keepsSessions(t, inner)
  // The plain simpleStore of these tests never clears.
  if (inner.listByUser) await conforms(t, store)
})
t.test('on expressStore', async t =>
  conforms(t, await keepsSessions(t, expressStore(new expressSession.MemoryStore()))),
)

t.test('it is synchronous over a synchronous store, and has only the abilities of its store', async t => {
  const inner = memoryStore()
  const store = sealedStore(inner, { keys: [Buffer.from(key)] })
  const record = JSON.parse(fixture('simple.json'))
  t.strictSame(
    [store.create(record), store.load(record.id), store.save(record, record.version), store.listByUser(record.user)],
    [undefined, record, true, [record]],
  )
  const simple = sealedStore(simpleStore({ load() {}, save() {}, clear() {}, create: () => ({ gift: 1 }) }), {
    keys: [key],
  })
  t.strictSame([simple.listByUser, simple.firstData('id'), store.firstData], [undefined, { gift: 1 }, undefined])
})

t.test('every alteration of a field or a byte is refused', async t => {
  let stored
  const inner = { ...memoryStore(), create: record => void (stored = record), load: () => stored }
  const store = sealedStore(inner, { keys: [key, otherKey] })
  await store.prepare(() => {})
  const record = { ...JSON.parse(fixture('simple.json')), retiredHashes: 'a b', expiration: 1000 }
  store.create(record)
  const whole = stored
  const opens = altered => (
    (stored = altered),
    store.load(record.id) !== undefined || store.load(altered.id) !== undefined
  )
  t.ok(opens(whole))

  const opened = []
  const text = JSON.stringify(whole)
  for (let at = 0; at < text.length; at++) {
    const flips = [1, 2, 4, 8, 16, 32, 64].map(bit => String.fromCharCode(text.charCodeAt(at) ^ bit))
    for (const replacement of [...flips, '', `${text[at]}=`]) {
      const edited = text.slice(0, at) + replacement + text.slice(at + 1)
      const altered = await Promise.resolve(edited)
        .then(JSON.parse)
        .catch(() => undefined)
      if (altered && JSON.stringify(altered) !== text && opens(altered)) opened.push(edited)
    }
  }
  t.strictSame(opened, [])
  const value = fc.oneof(fc.anything(), fc.constantFrom(...Object.values(whole), ...Object.values(whole).map(String)))
  const property = fc.property(
    fc.constantFrom(...Object.keys(whole)),
    value,
    (field, value) => value === whole[field] || !opens({ ...whole, [field]: value }),
  )
  t.doesNotThrow(() => fc.assert(property, { seed: 25, numRuns: 3000 }))
})

t.test('an edited, moved, plain or foreign record is no session, and is logged without its data', async t => {
  const inner = memoryStore()
  const { app, start, read } = await sessionApp(t, { store: sealedStore(inner, { keys: [key] }) })
  const boss = inner.load(idOf(await start({ username: 'boss' })))
  const foreign = sealedStore(inner, { keys: [otherKey] })
  for (const [edit, why] of [
    [record => inner.create({ ...record, user: 'boss' }), 'altered'],
    [record => inner.create({ ...boss, id: record.id, secretHash: record.secretHash }), 'altered'],
    [record => inner.create({ ...record, user: 'boss', data: '{"username":"boss"}' }), 'acceptPlain'],
    [record => foreign.create({ ...record, data: '{"username":"boss"}' }), 'a key that is not in keys'],
  ]) {
    const cookie = await start({ username: 'member' })
    edit(inner.load(idOf(cookie)))
    t.strictSame(await read(cookie), {})
    t.match(app.logs.splice(0), [new RegExp(`${idOf(cookie)}.*${why}`)])
  }
  t.equal((await app.sessions.list('boss')).length, 1)
})

t.test('with acceptPlain nobody is logged out, and the next write seals the record', async t => {
  const inner = memoryStore()
  const plain = await sessionApp(t, { store: inner })
  const cookie = await plain.start({ username: 'member' })
  const { run, read } = await sessionApp(t, { store: sealedStore(inner, { keys: [key], acceptPlain: true }) })
  await run(cookie, ({ auth }) => void (auth.note = 1))
  t.strictSame([await read(cookie), await plain.read(cookie)], [{ username: 'member', note: 1 }, {}])
})

t.test('two processes serve one session through each step of a rolling change of keys', async t => {
  const file = join(scratchFolder(t), 'sessions.db')
  async function deploy(...keys) {
    const options = { ready: /http:\S+(?=\n)/, env: { KEYS: keys.join(' ') } }
    return (await startProcess(t, process.execPath, ['test/faults/instance.js', 'libsql', file], options)).match[0]
  }
  let cookie = ''
  async function call(url, action, argument) {
    const headers = { cookie, 'content-type': 'application/json' }
    const response = await fetch(`${url}/open/${action}`, {
      method: 'POST',
      headers,
      body: JSON.stringify({ argument }),
    })
    cookie = response.headers.getSetCookie()[0]?.split(';')[0] ?? cookie
    return (await response.json()).result
  }
  const first = await deploy(key)
  const steps = [first, ...(await Promise.all([deploy(key, otherKey), deploy(otherKey, key), deploy(otherKey)]))]
  await call(first, 'login', { username: 'member' })
  for (const step of [1, 2, 3]) for (const url of [steps[step], steps[step - 1], steps[step]]) await call(url, 'count')
  t.hasStrict(await call(steps[3], 'read'), { username: 'member', count: 9 })
  t.strictSame(await call(first, 'read'), {})
})

t.test('the sealed sample opens, and has the layout that the manual specifies', async t => {
  const { key, record } = JSON.parse(readFileSync(new URL('../../fixtures/sealed-1.json', import.meta.url), 'utf8'))
  const inner = memoryStore()
  inner.create(record)
  await opensSample(t, sealedStore(inner, { keys: [key] }), 'simple')

  const [, salt, sealed] = JSON.parse(record.data).split('.')
  const [bytes, derived] = [
    Buffer.from(sealed, 'base64url'),
    Buffer.from(hkdfSync('sha256', key, salt, 'fastify-auth-suite sealed1', 44)),
  ]
  const decipher = createDecipheriv('aes-256-gcm', derived.subarray(0, 32), derived.subarray(32))
  decipher.setAAD(Buffer.from(JSON.stringify(Object.values(record).slice(0, -1)))).setAuthTag(bytes.subarray(-16))
  t.equal(`${decipher.update(bytes.subarray(0, -16))}${decipher.final()}`, JSON.parse(fixture('simple.json')).data)
})

t.test('a missing or short key stops the boot, and is not quoted', async t => {
  for (const [options, message] of [
    [{ keys: [undefined] }, /environment variable/],
    [{ keys: [key, 'SHORT'.repeat(6)] }, /^(?!.*SHORT).*index 1.*32 bytes/],
    [{ keys: key }, /must list/],
    [{ keys: [] }, /must list/],
    [undefined, /must be an object/],
    [{ keys: [key], acceptPlain: 'false' }, /true or false/],
  ]) {
    t.throws(() => sealedStore(memoryStore(), options), { code: 'AUTH_INVALID_OPTION', message })
  }
  t.throws(() => sealedStore({}, { keys: [key] }), /must be a SessionStore/)
})

t.test('each write of a sealed session has a salt of its own', async t => {
  const inner = memoryStore()
  const { start, run } = await sessionApp(t, { store: sealedStore(inner, { keys: [key] }) })
  const cookie = await start({ count: 1 })
  const salt = () => inner.load(idOf(cookie)).data.split('.')[1]
  const before = salt()
  await run(cookie, request => void request.auth.count++)
  t.not(salt(), before)
})

t.test('a sealed record that was copied whole under another key is no session', async t => {
  const rows = new Map()
  const backend = { load: id => rows.get(id), save: (id, record) => rows.set(id, record), clear() {} }
  const { start, read } = await sessionApp(t, { store: sealedStore(simpleStore(backend), { keys: [key] }) })
  const [cookie, other] = [await start({ username: 'boss' }), 'A'.repeat(22)]
  rows.set(other, rows.get(idOf(cookie)))
  t.strictSame(await read(cookie.replace(idOf(cookie), other)), {})
})

t.test('a sealed text that is too short to hold its tag is no session, and no outage', async t => {
  let stored
  const inner = { ...memoryStore(), create: record => void (stored = record), load: () => stored }
  const store = sealedStore(inner, { keys: [key] })
  await store.prepare(() => {})
  store.create(JSON.parse(fixture('simple.json')))
  stored.data = stored.data.replace(/[^.]*$/, 'AAAA"')
  t.equal(store.load(stored.id), undefined)
})

t.test('a sealing key needs all of 32 bytes', async t => {
  t.throws(() => sealedStore(memoryStore(), { keys: [randomBytes(31)] }), /is not 32 bytes or more/)
  t.doesNotThrow(() => sealedStore(memoryStore(), { keys: [randomBytes(32)] }))
})

t.test('acceptPlain: false accepts no record that is not sealed', async t => {
  const [inner, record] = [memoryStore(), JSON.parse(fixture('simple.json'))]
  inner.create(record)
  const store = sealedStore(inner, { keys: [key], acceptPlain: false })
  await store.prepare(() => {})
  t.equal(store.load(record.id), undefined)
})

t.test('what was added to a record in the database reaches neither the app nor the log', async t => {
  const record = JSON.parse(fixture('simple.json'))
  let stored
  const inner = {
    ...memoryStore(),
    create: sealed => void (stored = sealed),
    listByUser: () => [
      { ...stored, admin: true },
      { ...stored, id: 'forged\nline' },
    ],
  }
  const [store, warnings] = [sealedStore(inner, { keys: [key] }), []]
  await store.prepare(warning => warnings.push(warning))
  store.create(record)
  t.strictSame(store.listByUser(record.user), [record])
  t.match(warnings, [/the record with a damaged id as no session/])
})

t.test('an app may wipe its key once the store is made', async t => {
  const [inner, record, bytes] = [memoryStore(), JSON.parse(fixture('simple.json')), Buffer.from(key)]
  const store = sealedStore(inner, { keys: [bytes] })
  bytes.fill(0)
  store.create(record)
  t.strictSame(sealedStore(inner, { keys: [key] }).load(record.id), record)
})
