import t from 'tap'
import { messagesOf, sessionApp, until } from '../../support/app.js'

t.test("app.sessions lists and ends a user's sessions", async t => {
  const { app, start, run, read, now } = await sessionApp(t)
  const cookies = []
  for (const device of [1, 2, 3]) (cookies.push(await start({ username: 'member', device })), now.advance(1000))
  const other = await start({ username: 'other' })
  const [first, , third] = await Promise.all(
    cookies.map(async cookie => (await run(cookie, request => request.session.id)).body),
  )
  const listed = await app.sessions.list('member')
  t.strictSame(
    listed.map(each => each.data.device),
    [3, 2, 1],
  )
  const startedAt = new Date(now() - 1000)
  t.strictSame(listed[0], {
    id: third,
    startedAt,
    updatedAt: startedAt,
    expiresAt: new Date(+startedAt + 1_800_000),
    data: { username: 'member', device: 3 },
  })

  t.equal(await app.sessions.revoke('other', first), false)
  t.equal(await app.sessions.revoke('member', { $ne: '' }), false)
  t.equal(await app.sessions.revoke('member', first), true)
  t.equal(await app.sessions.revokeAll('member', { except: third }), 1)
  t.strictSame(await Promise.all([...cookies, other].map(async cookie => (await read(cookie)).username ?? '-')), [
    '-',
    '-',
    'member',
    'other',
  ])
  await t.rejects(app.sessions.revokeAll(undefined), /needs a user id/)
  await t.rejects(app.sessions.revokeAll('member', { exept: third }), /"exept" is unknown/)
  now.advance(1_800_000)
  t.strictSame(await app.sessions.list('member'), [])
})

t.test('revokeAll goes on past a run of sessions that cannot be destroyed, but gives up on a dead store', async t => {
  for (const [failing, left] of [
    [64, 64],
    [Infinity, 200],
  ]) {
    const { app, start, store } = await sessionApp(t)
    for (let made = 0; made < 200; made++) await start({ username: 'member' })
    let calls = 0
    store.before.destroy = () => ++calls <= failing && Promise.reject(new Error('locked'))
    await t.rejects(app.sessions.revokeAll('member'), { code: 'AUTH_UNAVAILABLE' })
    t.strictSame([(await app.sessions.list('member')).length, calls < 200], [left, failing === Infinity])
  }
})

t.test('revoke rejects if the store cannot end the session', async t => {
  const { app, start, store } = await sessionApp(t)
  const cookie = await start({ username: 'member' })
  store.before.destroy = () => Promise.reject(new Error('down'))
  await t.rejects(app.sessions.revoke('member', cookie.slice(4, 26)), { code: 'AUTH_UNAVAILABLE' })
})

t.test('a call of app.sessions that nobody awaits logs its failure, and one that is awaited does not', async t => {
  const { app, start, store } = await sessionApp(t)
  const id = (await start({ username: 'member' })).slice(4, 26)
  for (const method of ['load', 'listByUser', 'clear']) store.before[method] = () => Promise.reject(new Error('down'))
  await t.rejects(app.sessions.revokeAll('member'), { code: 'AUTH_UNAVAILABLE' })
  t.strictSame(await messagesOf(app), [])
  const { sessions } = app
  const calls = [
    sessions.revokeAll('member'),
    sessions.revoke('member', id),
    sessions.clearExpired(),
    sessions.revokeAll(),
    sessions.list('member').then(String),
  ]
  await until(() => app.logs.length === calls.length)
  for (const line of app.logs)
    t.match(JSON.parse(line), { level: 50, msg: /nobody awaited it/, err: { code: /^AUTH_/ } })
})
