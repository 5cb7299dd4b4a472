import { spawnSync } from 'node:child_process'
import v8 from 'node:v8'
import { memoryStore } from 'fastify-auth-suite'
import t from 'tap'
import { plainEnv, ROOT } from '../../support/processes.js'
import { conforms, revokesMany } from '../../support/store-checks.js'

const record = (id, user = null) => ({ id, user, version: 1, expiresAt: 10 })

t.test('the store conforms', t => conforms(t, memoryStore()))

t.test('when full it evicts anonymous sessions first, then the one idle longest', async t => {
  const store = memoryStore({ maxSessions: 3 })
  const held = () => [...'abcdefg'].filter(id => store.load(id)).join('')
  for (const each of [record('a', 'one'), record('b'), record('c')]) store.create(each)
  store.save({ ...record('b', 'two'), version: 2 }, 1)
  store.create(record('d'))
  t.equal(held(), 'abd')
  store.create(record('e', 'three'))
  t.equal(held(), 'abe')
  store.save({ ...record('a', 'one'), version: 2 }, 1)
  store.create(record('f', 'four'))
  t.equal(held(), 'aef')
  t.strictSame(store.listByUser('two'), [])
})

t.test('past its budget in bytes it drops sessions in the same order, but never the one that it writes', async t => {
  // Half of this is room for three records of 10,000 characters.
  t.capture(v8, 'getHeapStatistics', () => ({ heap_size_limit: 70_000 }))
  const [store, warnings] = [memoryStore(), []]
  store.prepare(warning => warnings.push(warning))
  const held = () => [...'abcdefg'].filter(id => store.load(id)).join('')
  const sized = (id, user, length = 10_000) => ({ ...record(id, user), data: 'x'.repeat(length) })

  for (const each of [sized('a', 'one'), sized('b'), sized('c', 'two')]) store.create(each)
  for (let round = 0; round < 10; round++) {
    store.save(sized('c', 'two'), 1)
    store.destroy('b')
    store.create(sized('b'))
  }
  t.strictSame([held(), warnings], ['abc', []], 'what is replaced or removed no longer counts')
  store.create(sized('d'))
  t.strictSame([held(), warnings.length], ['acd', 1])
  store.save(sized('d', null, 20_000), 1)
  t.strictSame([held(), store.listByUser('one')], ['cd', []], 'a session that grows makes room too')
  store.create(sized('e', null, 50_000))
  t.equal(held(), 'e')
  await store.clear(10)
  for (const id of 'abc') store.create(sized(id))
  t.equal(held(), 'abc')
})

t.test('the cap is 100,000 by default, and a sweep lets other work through', async t => {
  const store = memoryStore()
  for (let id = 0; id <= 100_000; id++) store.create(record(String(id)))
  t.strictSame([store.load('0'), store.load('1')?.id], [undefined, '1'])
  let turns = 0
  let sweeping = true
  const count = () => sweeping && (turns++, setImmediate(count))
  count()
  await store.clear(10)
  sweeping = false
  t.ok(turns >= 50)
  t.equal(store.load('100000'), undefined)
  t.throws(() => memoryStore({ maxSessions: 0 }), /"maxSessions" must be a whole number/)
})

t.test('an app that is never closed still lets its process end', async t => {
  const program = `
    import Fastify from 'fastify'
    import { session } from 'fastify-auth-suite'
    await Fastify().register(session, { identify: false }).ready()`
  const { status } = spawnSync(process.execPath, ['--input-type=module', '-e', program], {
    cwd: ROOT,
    env: plainEnv(),
    timeout: 30_000,
  })
  t.equal(status, 0)
})

t.test('revokeAll is bounded in memory', t => revokesMany(t, memoryStore()))
