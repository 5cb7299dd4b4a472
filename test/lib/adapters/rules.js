// The rules that hold for every adapter, as one suite. transports.js has the apps and the clients that it runs on.
import { setTimeout } from 'node:timers/promises'
import { until } from '../../support/app.js'
import { tokenFor } from './stage.js'

/** Resolves to a feed's first event, or to the code that it was refused with. */
export const firstOf = feed => until(() => feed.got.length > 0 || feed.refusal).then(() => feed.got[0] ?? feed.refusal)
export const refusalOf = feed => until(() => feed.refusal).then(() => feed.refusal)

/** Resolves once news has reached each feed. */
export function flows(s, ...feeds) {
  const text = `news ${s.checks}`
  return until(() => (s.news.emit('news', text), feeds.every(feed => feed.got.includes(text))), 'news to arrive')
}

async function isCutOff(s, feed) {
  s.news.emit('news', 'too late')
  await setTimeout(150)
  return !feed.got.includes('too late')
}

const open = async (client, name) => {
  const feed = client.follow(name)
  return firstOf(feed).then(() => feed)
}

/** `hasSubscriptions` is false if the connection is the only thing that stays open. `isSocket` is false over HTTP. */
export function testRules(t, name, start, { hasSubscriptions = true, isSocket = true } = {}) {
  const test = (title, run) => t.test(`${name}: ${title}`, async t => run(t, await start(t)))

  test('a token counts as browsers send it, and nothing else counts as a header', async (t, s) => {
    const [token, member] = [tokenFor('ann'), await s.logIn()]
    const outcomes = (headers, list) => Promise.all(list.map(params => firstOf(s.client(headers, params).follow())))
    const spellings = [
      { token },
      { Token: `Bearer ${token}` },
      { Authorization: `bearer ${token}` },
      { token: '', HEADERS: { authorization: token } },
    ]
    // tRPC itself takes only strings there.
    if (name.startsWith('tRPC')) spellings.pop()
    t.strictSame(
      await outcomes({}, spellings),
      spellings.map(() => 'ann'),
    )
    t.strictSame(await outcomes(member, [{ token: '' }, { token: 'Bearer ' }]), ['member', 'member'])
    const forged = [{ token: `${token}x` }, member, { 'x-proxy-user': 'root' }]
    t.strictSame(await outcomes({}, forged), Array(3).fill('AUTH_UNAUTHORIZED'))
    t.strictSame(s.serverErrors(), [])
  })

  test("each call is judged by today's rights, and its refusal keeps its code", async (t, s) => {
    const { call } = s.client(await s.logIn('root'))
    t.strictSame([await call('me'), await call('report')], ['root', 'for admins'])
    s.admins.clear()
    t.strictSame([await call('report'), await call('me'), s.serverErrors()], ['AUTH_FORBIDDEN', 'root', []])
    s.isHidden = true
    t.strictSame([await call('report'), s.serverErrors()], ['AUTH_NOT_FOUND', []])
    if (hasSubscriptions) t.ok(await s.isQuiet(), 'a plain call leaves no watch')
  })

  test('a logout ends a quiet connection, and the client learns why', async (t, s) => {
    const feed = await open(s.client(await s.logIn()))
    await s.logOut()
    t.strictSame([await refusalOf(feed), await isCutOff(s, feed), s.serverErrors()], ['AUTH_UNAUTHORIZED', true, []])
  })

  test('no watch outlives what it watches, even if the client leaves while it is being judged', async (t, s) => {
    const member = await s.logIn()
    const feed = await open(s.client(member))
    t.notOk(await s.isQuiet())
    feed.stop()
    await until(s.isQuiet, 'the watch to stop')
    // mercurius loses an unsubscribe that comes so early.
    if (name === 'mercurius') return
    const leaving = s.client(member).follow()
    await new Promise(resolve => (s.store.before.load = () => (leaving.stop(), resolve(), setTimeout(100))))
    await setTimeout(300)
    await until(s.isQuiet, 'the watch to stop')
  })

  test('after an outage each client is served again, and none hammers the server meanwhile', async (t, s) => {
    const member = await s.logIn()
    const [feed, { checks }] = [await open(s.client(member)), s]
    s.store.before.load = () => Promise.reject(new Error('down'))
    const opening = s.client(member).follow()
    await setTimeout(1500)
    delete s.store.before.load
    t.ok(s.checks - checks < 40, `${s.checks - checks} attempts`)
    await flows(s, feed, opening)
    t.strictSame([feed.refusal, opening.refusal], [undefined, undefined])
  })

  if (isSocket) {
    test('a client that has renewed its token is served again once the old one has lapsed', async (t, s) => {
      let jti = 'old'
      const feed = await open(s.client({}, () => ({ token: tokenFor('ann', jti) })))
      jti = 'new'
      s.revoked.add('old')
      await until(() => feed.got.length === 2, 'a second greeting')
      await flows(s, feed)
      t.equal(feed.refusal, undefined)
    })
  }
  if (!hasSubscriptions) return

  test("a lost right ends its subscription, and the client's others go on", async (t, s) => {
    const client = s.client(await s.logIn('root'))
    const [news, audit] = [await open(client, 'news'), await open(client, 'audit')]
    s.admins.clear()
    t.strictSame([await refusalOf(audit), await isCutOff(s, audit)], ['AUTH_FORBIDDEN', true])
    t.equal(await firstOf(client.follow('audit')), 'AUTH_FORBIDDEN')
    await flows(s, news)
    t.strictSame([news.got.filter(text => text === 'root').length, s.serverErrors()], [1, []])
  })

  test('a row that is now hidden ends its subscription, as a lost right does', async (t, s) => {
    const client = s.client(await s.logIn('root'))
    const [news, audit] = [await open(client, 'news'), await open(client, 'audit')]
    s.isHidden = true
    t.equal(await refusalOf(audit), 'AUTH_NOT_FOUND')
    await flows(s, news)
    t.strictSame([news.got.filter(text => text === 'root').length, s.serverErrors()], [1, []])
  })

  test('a predicate that fails once closes the connection, and the client comes back', async (t, s) => {
    const feed = await open(s.client(await s.logIn('root')), 'audit')
    Object.defineProperty(s, 'adminFault', {
      configurable: true,
      get: () => (delete s.adminFault, new Error('no database')),
    })
    await until(() => feed.got.length === 2, 'a second greeting')
    t.equal(feed.refusal, undefined)
  })
  if (!isSocket) return

  test('a socket is closed once a call has been refused for lapsed credentials, or before such a subscription is', async (t, s) => {
    let count = 0
    const client = s.client({}, () => ({ token: tokenFor('ann', `token ${count}`) }))
    const renew = () => s.revoked.add(`token ${count++}`)
    t.equal(await client.call('me'), 'ann')
    renew()
    t.equal(await client.call('me'), 'AUTH_UNAUTHORIZED')
    await setTimeout(500)
    await until(async () => (await client.call('me')) === 'ann')
    renew()
    t.equal(await firstOf(client.follow()), 'ann')
  })
}
