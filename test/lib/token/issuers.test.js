import { generateKeyPairSync } from 'node:crypto'
import { createDecoder } from 'fast-jwt'
import { bearerToken, cookieToken, customAuth, guard, isWebToken, tokenSigner, tokenVerifier } from 'fastify-auth-suite'
import { jwtVerify } from 'jose'
import t from 'tap'
import { challenges, createApp, fakeClock, listen, refusesToBoot, setCookies } from '../../support/app.js'
import { ecPair, secret, sign, tokenApp } from '../../support/tokens.js'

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
  t.same(await statuses(tokens), [200, 200, 401, 401, 401])
  t.same(await statuses(tokens, '/child'), [200, 401, 401, 401, 401], 'a child scope still overrides')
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
    t.same([response.statusCode, setCookies(response)], [200, []])
  t.match(setCookies(await ask(from(staff, { exp: 1 }))), [/^t=;/])
  t.match(setCookies(await ask('', '/login')), [/^t=ey/])
  const both = await ask(`${await from(customers, { exp: 1 })}; t=${await from(staff)}`)
  t.same([both.statusCode, setCookies(both)], [200, []], "nor does one's stale cookie hide the other's good one")
})

t.test("one issuer's outage is not the other's, and its keys are not fetched", async t => {
  let fetches = 0
  const server = createApp(t).get('/', (_request, reply) => (fetches++, reply.code(500).send()))
  const remote = { issuer: 'remote', jwks: await listen(server), audience: false }
  const { statuses } = await site(t, [staff, remote])
  t.same([await statuses([from(staff), from(staff, { exp: 1 }), from(customers)]), fetches], [[200, 401, 401], 0])
  t.same([await statuses([from({ ...staff, issuer: 'remote' })]), fetches], [[503], 1])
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
  for (const { statuses } of sites) t.same(await statuses(tokens), [200, 401, 401, 401, 503])
  t.same(
    await sites[1].statuses([from(staff), from(customers), from({ ...customers, issuer: 'one' })]),
    [200, 200, 401],
  )
  tenants.delete('one')
  t.same(await sites[0].statuses([tokens[0]]), [401])
  await refusesToBoot(
    t,
    bearerToken,
    { issuer, jwks: true, audience: 'api' },
    /"issuer" cannot be a function with jwks: true/,
  )
})

t.test('integer ids become strings, and a refusal names its claim', async t => {
  const { ask } = await tokenApp(t, { secret, requiredClaims: ['sub', 'rôle'] })
  t.strictSame((await ask(sign({ sub: 42, jti: 0, rôle: 1 }))).json(), { sub: '42', jti: '0', rôle: 1 })
  for (const [claims, named] of [
    [{ sub: 1.5 }, 'sub'],
    [{ sub: 2 ** 60 }, 'sub'],
    [{ iss: 1 }, 'iss'],
    [{ aud: [1] }, 'aud'],
    [{ exp: '1' }, 'exp'],
    [{}, 'sub'],
    [{ sub: 'a' }, 'r\\?le'],
  ]) {
    t.match(challenges(await ask(sign(claims))), [new RegExp(`: ${named}"$`)])
  }
})

t.test('type checks the header, in any spelling of the media type', async t => {
  const { status } = await tokenApp(t, { secret, type: 'at+jwt' })
  const statuses = ['at+jwt', 'application/AT+JWT', 'JWT', undefined, ['at+jwt']].map(typ =>
    status(sign({}, secret, { alg: 'HS256', typ })),
  )
  t.same(await Promise.all(statuses), [200, 200, 401, 401, 401])
  t.equal(await status(tokenSigner({ secret, type: 'at+jwt', expiresIn: '36500d' })({})), 200)
})

t.test('a key set may be served only as jwk-set+json, and over plain HTTP only by choice', async t => {
  const { publicKey, privateKey } = ecPair()
  const keys = [publicKey.export({ format: 'jwk' })]
  const server = createApp(t).get('/', (request, reply) =>
    request.headers.accept.includes('application/jwk-set+json') ? { keys } : reply.code(406).send(),
  )
  await listen(server)
  // Only the option is checked at boot. No token is sent to these apps, so nothing is fetched from this name.
  const jwks = 'http://keys.invalid/'
  const options = { jwks, issuer: 'cluster', audience: false }
  await refusesToBoot(t, bearerToken, options, /allowInsecureJwks/)
  await tokenApp(t, { ...options, allowInsecureJwks: true })
  await tokenApp(t, { ...options, jwks: true, issuer: jwks, allowInsecureJwks: true })
  const { status } = await tokenApp(t, { ...options, jwks: server.listeningOrigin })
  t.equal(await status(sign({ iss: 'cluster' }, privateKey, { alg: 'ES256' })), 200)
})

t.test('Ed25519 is accepted under both of its names, and signs under either', async t => {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519')
  for (const options of [
    { publicKey },
    { publicKey, algorithms: ['Ed25519'] },
    { publicKey: { ...publicKey.export({ format: 'jwk' }), alg: 'Ed25519' } },
  ]) {
    const { status } = await tokenApp(t, options)
    for (const alg of ['EdDSA', 'Ed25519']) t.equal(await status(sign({}, privateKey, { alg })), 200)
    t.equal(await status(sign({}, generateKeyPairSync('ed25519').privateKey, { alg: 'Ed25519' })), 401)
  }
  t.equal(
    (await jwtVerify(tokenSigner({ privateKey, algorithm: 'Ed25519' })({}), publicKey)).protectedHeader.alg,
    'Ed25519',
  )
})

t.test('one token can have its own life and audience, and a copied one is stamped anew', async t => {
  const now = fakeClock(1_000_000)
  const signer = tokenSigner({ secret, issuer: 'us', audience: 'api', expiresIn: '1h', now })
  const usual = { iat: 1000, exp: 4600, aud: 'api', iss: 'us' }
  const wishes = { exp: 2000, aud: 'reset', iss: 'them' }
  for (const [args, expected] of [
    [[{}, { expiresIn: '10s', audience: ['a', 'b'] }], { exp: 1010, aud: ['a', 'b'] }],
    [[wishes], wishes],
    [[wishes, { expiresIn: '10s', audience: 'a' }], { exp: 1010, aud: 'a', iss: 'them' }],
    [[{ ...wishes, iat: 1 }], {}],
    [[{ exp: 0 }], { exp: 1 }],
    [[{}, 0, []], {}],
  ]) {
    t.strictSame(createDecoder()(signer(...args)), { ...usual, ...expected })
  }
  t.throws(() => signer({}, { expiresIn: 3600 }), /duration with a unit/)
  t.throws(() => signer({}, { aud: 'a' }), /In place of it: audience/)
  t.throws(() => signer({}, () => {}), /must be an object such as \{ expiresIn, audience \}/)
})

t.test('an encrypted key is taken with its passphrase', async t => {
  const { publicKey, privateKey } = ecPair()
  const key = privateKey.export({ format: 'pem', type: 'pkcs8', cipher: 'aes-256-cbc', passphrase: 'open' })
  t.match(await tokenVerifier({ publicKey })(tokenSigner({ privateKey: { key, passphrase: 'open' } })({ sub: 'a' })), {
    sub: 'a',
  })
  t.throws(() => tokenSigner({ privateKey: { key, passphrase: 'wrong' } }), /cannot be decrypted/)
  for (const secret of [
    { key, passphrase: 'open' },
    { private: key, public: key },
  ])
    t.throws(() => tokenSigner({ secret }), /publicKey or privateKey/)
})

t.test('tokenVerifier gives the claims, or rejects with a reason', async t => {
  const verify = tokenVerifier({
    secret,
    audience: 'reset',
    isRevoked: ({ jti }) => (jti === 'down' ? JSON.parse('{') : jti === 'used'),
  })
  const aud = 'reset'
  t.strictSame(await verify(await sign({ sub: 'member', aud })), { sub: 'member', aud })
  for (const [token, reason] of [
    [undefined, 'missing'],
    ['', 'missing'],
    [['a.b.c'], 'invalid'],
    [sign({ aud: 'api' }), 'invalid'],
    [sign({ aud, exp: 1 }), 'expired'],
    [sign({ aud, jti: 'used' }), 'revoked'],
  ]) {
    await t.rejects(verify(await token), { code: 'AUTH_UNAUTHORIZED', statusCode: 401, reason })
  }
  await t.rejects(verify(await sign({ aud, jti: 'down' })), { code: 'AUTH_UNAVAILABLE' })
  t.throws(() => tokenVerifier({ secret, toAuth() {} }), /"toAuth" is unknown/)
})

t.test("one issuer function's outage refuses no other issuer's token, and clears no cookie", async t => {
  const broken = { ...customers, issuer: () => JSON.parse('{') }
  for (const issuer of [name => name === 'staff', undefined]) {
    const { ask } = await site(
      t,
      [{ ...staff, issuer }, broken].map(keys => ({ ...keys, cookieName: 't' })),
      { plugin: cookieToken },
    )
    for (const [keys, status] of [
      [staff, 200],
      [customers, 503],
    ]) {
      const response = await ask(from(keys))
      t.same([response.statusCode, setCookies(response)], [status, []])
    }
  }
})
