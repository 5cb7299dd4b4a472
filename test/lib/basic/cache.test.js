import { basicAuth } from 'fastify-auth-suite'
import t from 'tap'
import { basic, createApp, fakeClock, latch, loggedIn, tick } from '../../support/app.js'

t.test('with cache, a burst of one password shares one check, and a hung one is not shared for ever', async t => {
  const app = createApp(t)
  const calls = []
  let gate = latch()
  const authenticate = (_username, password) => (calls.push(password), gate.wait().then(() => password === 'right'))
  await app.register(basicAuth, { authenticate, cache: '30s', timeout: '1s' })
  app.get('/', { preHandler: loggedIn }, () => 'in')
  const ask = async password =>
    (await app.inject({ url: '/', headers: { authorization: basic('a', password) } })).statusCode
  t.strictSame(await Promise.all([ask('right'), ask('right')]), [503, 503])
  gate = latch()
  const burst = Promise.all(Array.from({ length: 80 }, (_, n) => ask(n === 0 ? 'wrong' : 'right')))
  await gate.reached.then(tick)
  gate.open()
  t.strictSame(await burst, [401, ...Array(79).fill(200)])
  t.strictSame(calls, ['right', 'wrong', 'right'])
})

const authenticate = (_username, password) => password === 'right'

async function basicApp(t, options) {
  const app = createApp(t)
  const calls = []
  await app.register(basicAuth, { authenticate: (...args) => calls.push(args.slice(0, 2)) > 0, ...options })
  app.get('/', { preHandler: loggedIn }, request => request.auth)
  app.get('/open', request => ({ auth: request.auth }))
  return {
    app,
    calls,
    ask: (authorization, url = '/') => app.inject({ url, headers: authorization && { authorization } }),
  }
}

t.test('the cache remembers successes only, for their time, and is bounded', async t => {
  const now = fakeClock()
  const calls = []
  const { ask } = await basicApp(t, {
    cache: '30s',
    now,
    authenticate: async (...args) => (calls.push(args), authenticate(...args)),
  })
  const statuses = []
  for (const password of ['right', 'right', 'wrong', 'wrong'])
    statuses.push((await ask(basic('a', password))).statusCode)
  t.strictSame(statuses, [200, 200, 401, 401])
  t.strictSame(
    calls.splice(0),
    [
      ['a', 'right'],
      ['a', 'wrong'],
      ['a', 'wrong'],
    ],
    'and passes no request',
  )
  now.advance(30_000)
  await ask(basic('a', 'right'))
  t.equal(calls.length, 1)
  for (let user = 0; user < 10_000; user++) await ask(basic(user, 'right'))
  await ask(basic('a', 'right'))
  t.equal(calls.length, 10_002)
})

async function basicStatus(t, authenticate) {
  const app = createApp(t)
  await app.register(basicAuth, { authenticate, cache: '1m' })
  app.get('/', { preHandler: loggedIn }, () => 'in')
  return async (...pair) => (await app.inject({ url: '/', headers: { authorization: basic(...pair) } })).statusCode
}

t.test('the Basic cache remembers only true', async t => {
  const status = await basicStatus(t, () => new Error('wrong password'))
  t.strictSame([await status('ann', 'x'), await status('ann', 'x')], [401, 401])
})

t.test("one user's cached password admits no other name", async t => {
  const status = await basicStatus(t, (name, password) => name === 'ad' && password === 'min123')
  t.strictSame([await status('ad', 'min123'), await status('admin', '123')], [200, 401])
})

t.test("a cached password's time runs from when it was asked, however long the check took", async t => {
  const now = fakeClock()
  let password = 'old'
  const authenticate = async (_username, given) => (now.advance(20_000), given === password)
  const { ask } = await basicApp(t, { cache: '30s', now, authenticate })
  t.equal((await ask(basic('a', 'old'))).statusCode, 200)
  password = 'new'
  now.advance(10_000)
  t.equal((await ask(basic('a', 'old'))).statusCode, 401)
})
