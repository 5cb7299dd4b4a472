import { memoryStore, session } from 'fastify-auth-suite'
import { sessionCookie, storeConformance } from 'fastify-auth-suite/testing'
import t from 'tap'
import { createApp, loggedIn, tick } from '../support/app.js'

async function failures(flaw) {
  const checks = storeConformance(() => {
    const store = memoryStore()
    return { ...store, ...flaw(store) }
  })
  const outcomes = await Promise.allSettled(checks.map(({ run }) => run()))
  return checks
    .filter((_, index) => outcomes[index].status === 'rejected')
    .map(({ name }) => name)
    .join('; ')
}

t.test('the conformance suite fails a store with a flaw', async t => {
  const flaws = [
    [/^$/, () => ({})],
    [
      /bring back a destroyed record/,
      store => ({
        save: (record, version) => (store.load(record.id) ? store.save(record, version) : (store.create(record), true)),
      }),
    ],
    [
      /refuses any other version/,
      store => ({ save: record => store.save(record, store.load(record.id)?.version ?? 0) }),
    ],
    [
      /exactly one wins/,
      store => ({
        save: async (record, version) =>
          store.load(record.id)?.version === version && (await tick(), store.create(record), true),
      }),
    ],
    [/a miss is undefined/, store => ({ load: id => store.load(id) ?? null })],
    [
      /any text survives/,
      store => ({ create: record => store.create({ ...record, user: record.user && record.user.toWellFormed() }) }),
    ],
    [/expired records go/, store => ({ clear: () => store.clear(Infinity) })],
    [/listByUser/, () => ({ listByUser: () => [] })],
  ]
  const found = await Promise.all(flaws.map(([, flaw]) => failures(flaw)))
  t.match(
    found,
    flaws.map(([failure]) => failure),
  )
})

t.test('sessionCookie gives a logged-in cookie for inject', async t => {
  const app = createApp(t)
  for (const name of ['shop', 'staff']) {
    app.register(async scope => {
      await scope.register(session, { identify: data => data.username, create: () => ({ cart: [] }), cookie: { name } })
      scope.get(`/${name}`, { preHandler: loggedIn }, request => request.auth)
    })
  }
  const cookie = await sessionCookie(app, { username: 'member' }, 'staff')
  t.strictSame((await app.inject({ url: '/staff', headers: { cookie } })).json(), { cart: [], username: 'member' })
  await t.rejects(sessionCookie(app, { username: 'member' }), /the name of one of its cookies/)
  await t.rejects(sessionCookie(createApp(t), { username: 'member' }), /one session plugin/)
})
