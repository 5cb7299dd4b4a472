import { bearerToken, cookieToken, customAuth, guard, isWebToken, webToken } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, listen, refusesToBoot, setCookies } from '../../support/app.js'
import { secret, sign } from '../../support/tokens.js'

const [staff, customers] = ['staff', 'customers'].map(issuer => ({ issuer, secret: `${issuer} ${secret}` }))
const from = ({ issuer, secret }, claims) => sign({ iss: issuer, ...claims }, secret)

async function site(t, registrations, { plugin = bearerToken, setUp } = {}) {
  const app = createApp(t)
  await app.register(customAuth, { authenticate: () => ({ earlier: true }) })
  for (const options of registrations) await app.register(plugin, options)
  app.get('/', { preHandler: guard(isWebToken) }, request => request.auth.token)
  app.get('/open', request => ({ auth: request.auth }))
  await setUp?.(app)
  const ask = async (token, url = '/') =>
    app.inject({
      url,
      headers: plugin === bearerToken ? { authorization: `Bearer ${await token}` } : { cookie: `t=${await token}` },
    })
  return {
    app,
    ask,
    statuses: (tokens, url) => Promise.all(tokens.map(async token => (await ask(token, url)).statusCode)),
  }
}

t.test("each issuer's registration checks its own tokens, with its own key", async t => {
  const { ask, statuses } = await site(t, [staff, customers], {
    setUp: app =>
      app.register(async scope => {
        await scope.register(bearerToken, staff)
        scope.get('/child', { preHandler: guard(isWebToken) }, () => 'in')
      }),
  })
  const tokens = [
    from(staff),
    from(customers),
    from({ ...customers, issuer: 'staff' }),
    from({ ...staff, issuer: 'other' }),
    'junk',
  ]
  t.strictSame(await statuses(tokens), [200, 200, 401, 401, 401])
  t.strictSame(await statuses(tokens, '/child'), [200, 401, 401, 401, 401], 'a child scope still overrides')
  t.strictSame((await ask(tokens[3], '/open')).json(), { auth: null }, "nobody's token is invalid, not absent")
})

t.test('two issuers share a cookie, and neither clears the token of the other', async t => {
  const { ask } = await site(
    t,
    [staff, customers].map(keys => ({ ...keys, cookieName: 't' })),
    {
      plugin: cookieToken,
      setUp: app => app.get('/login', async (_request, reply) => reply.setTokenCookie(await from(staff)).send()),
    },
  )
  for (const response of [await ask(from(staff)), await ask(from(customers))])
    t.strictSame([response.statusCode, setCookies(response)], [200, []])
  t.match(setCookies(await ask(from(staff, { exp: 1 }))), [/^t=;/])
  t.match(setCookies(await ask('', '/login')), [/^t=ey/])
  const both = await ask(`${await from(customers, { exp: 1 })}; t=${await from(staff)}`)
  t.strictSame([both.statusCode, setCookies(both)], [200, []], "nor does one's stale cookie hide the other's good one")
})

t.test("one issuer's outage is not the other's, and its keys are not fetched", async t => {
  let fetches = 0
  const server = createApp(t).get('/', (_request, reply) => (fetches++, reply.code(500).send()))
  const remote = { issuer: 'remote', jwks: await listen(server), audience: false }
  const { statuses } = await site(t, [staff, remote])
  t.strictSame([await statuses([from(staff), from(staff, { exp: 1 }), from(customers)]), fetches], [[200, 401, 401], 0])
  t.strictSame([await statuses([from({ ...staff, issuer: 'remote' })]), fetches], [[503], 1])
})

t.test('issuer as a function is asked on every request, and only true passes', async t => {
  const tenants = new Map([
    ['one', true],
    ['truthy', 1],
  ])
  const issuer = async name => (name === 'outage' ? JSON.parse('{') : tenants.get(name))
  const tokens = await Promise.all(
    ['one', 'two', 'truthy', undefined, 'outage'].map(name => from({ issuer: name, secret })),
  )
  const sites = [
    await site(t, [{ secret, issuer }]),
    await site(t, [{ secret, issuer }, staff, { secret: customers.secret, issuer: name => name === 'customers' }]),
  ]
  for (const { statuses } of sites) t.strictSame(await statuses(tokens), [200, 401, 401, 401, 503])
  t.strictSame(
    await sites[1].statuses([from(staff), from(customers), from({ ...customers, issuer: 'one' })]),
    [200, 200, 401],
  )
  tenants.delete('one')
  t.strictSame(await sites[0].statuses([tokens[0]]), [401])
  await refusesToBoot(
    t,
    bearerToken,
    { issuer, jwks: true, audience: 'api' },
    /"issuer" cannot be a function with jwks: true/,
  )
})

t.test("an issuer function's outage lets no other keys sign for its issuers, and clears no cookie", async t => {
  const broken = { ...customers, issuer: () => JSON.parse('{') }
  const forged = { ...staff, issuer: customers.issuer }
  for (const [issuer, expected] of [
    ['staff', [200, 503, 503]],
    [() => true, [503, 503, 503]],
    [undefined, [503, 503, 503]],
  ]) {
    const registrations = [{ ...staff, issuer }, broken].map(keys => ({ ...keys, cookieName: 't' }))
    for (const order of [registrations, registrations.toReversed()]) {
      const { ask } = await site(t, order, { plugin: cookieToken })
      const responses = await Promise.all([staff, customers, forged].map(keys => ask(from(keys))))
      t.strictSame([responses.map(each => each.statusCode), responses.flatMap(setCookies)], [expected, []])
    }
  }
})

for (const [plugin, more] of [
  [bearerToken, {}],
  [cookieToken, { cookieName: 't' }],
]) {
  t.test(
    `no ${plugin[Symbol.for('plugin-meta')].name} admits what another of its scope refuses or cannot check`,
    async t => {
      for (const [strict, status] of [
        [{ isRevoked: () => true }, 401],
        [{ toAuth: () => false }, 401],
        [{ isRevoked: () => Promise.reject(new Error('down')) }, 503],
        [{ isRevoked: () => false }, 200],
      ]) {
        const registrations = [
          { secret, ...more, ...strict },
          { secret, ...more },
        ]
        for (const order of [registrations, registrations.toReversed()]) {
          t.strictSame(await (await site(t, order, { plugin })).statuses([sign({ sub: 'member' })]), [status])
        }
      }
    },
  )
}

t.test('a webToken that reads the same header does not admit a token that bearerToken has revoked', async t => {
  const getToken = request => request.headers.authorization.slice(7)
  const { app, statuses } = await site(t, [{ secret, isRevoked: claims => claims.jti === 'old' }])
  await app.register(webToken, { secret, getToken })
  t.strictSame(await statuses([sign({ jti: 'old' }), sign({ jti: 'new' })]), [401, 200])
})

t.test('two registrations that cannot divide tokens by issuer get a warning at boot', async t => {
  for (const [plugin, options, issuers, count] of [
    [bearerToken, {}, [undefined, undefined], 1],
    [cookieToken, { cookieName: 't' }, ['a', ['b', 'a']], 1],
    [bearerToken, {}, ['a', undefined], 0],
    [webToken, { getToken() {} }, ['a', 'a'], 0],
  ]) {
    const app = createApp(t)
    for (const issuer of issuers) await app.register(plugin, { ...options, secret, issuer })
    t.equal(app.logs.filter(line => line.includes('for the same issuer')).length, count)
  }
})

t.test('an issuer function that answers with something truthy takes no share in the tokens of another', async t => {
  const { statuses } = await site(t, [
    { ...staff, issuer: name => name === 'staff' },
    { ...customers, issuer: () => [] },
  ])
  t.strictSame(await statuses([from(staff), from({ ...customers, issuer: 'staff' })]), [200, 401])
})

t.test('an issuer function is asked nothing about a token that is too long, or that names no issuer', async t => {
  const asked = []
  const anyIssuer = { secret, issuer: name => asked.push(name) > 0 }
  for (const registrations of [[anyIssuer], [anyIssuer, staff]]) {
    const { statuses } = await site(t, registrations)
    const tokens = [sign({ iss: 'one', padding: 'x'.repeat(16 * 1024) }), sign({})]
    t.strictSame([await statuses(tokens), asked], [[401, 401], []])
  }
})
