import { randomBytes } from 'node:crypto'
import { bearerToken, guard, isWebToken, requireScopes, tokenSigner, WebToken, webToken } from 'fastify-auth-suite'
import { jwtVerify, UnsecuredJWT } from 'jose'
import t from 'tap'
import { challenges, createApp, fakeClock, refusesToBoot } from '../support/app.js'
import { rfcVectors } from '../support/needs.js'
import { ecPair, keyPair, pem, rsaPair, secret, sign, tokenApp } from '../support/tokens.js'

const rsa = rsaPair()
const NOW = fakeClock()() / 1000

t.test('each algorithm agrees with jose, both ways', async t => {
  const bytes = randomBytes(64)
  const pairs = {
    ES256: ecPair(),
    ES384: ecPair('P-384'),
    ES512: ecPair('P-521'),
    EdDSA: keyPair('ed25519'),
  }
  for (const bits of [256, 384, 512])
    Object.assign(pairs, { [`HS${bits}`]: {}, [`RS${bits}`]: rsa, [`PS${bits}`]: rsa })
  for (const [alg, { publicKey, privateKey }] of Object.entries(pairs)) {
    const { ask, now } = await tokenApp(t, { secret: bytes, publicKey, algorithms: [alg] })
    t.strictSame((await ask(sign({ sub: alg }, privateKey ?? bytes, { alg }))).json(), { sub: alg })

    const signer = tokenSigner({
      secret: bytes,
      privateKey,
      algorithm: alg,
      expiresIn: '1h',
      issuer: 'us',
      audience: 'api',
      kid: 'k',
      now,
    })
    const { payload, protectedHeader } = await jwtVerify(signer({ sub: 'a', iat: 1, exp: 2 }), publicKey ?? bytes, {
      currentDate: new Date(now()),
    })
    t.strictSame(payload, { sub: 'a', iss: 'us', aud: 'api', iat: NOW, exp: NOW + 3600 })
    t.strictSame(protectedHeader, { alg, typ: 'JWT', kid: 'k' })
  }
})

const [vectors, ifVectors] = rfcVectors('jws-jwt.json')
t.test("the RFCs' examples get their stated results", ifVectors, async t => {
  for (const { id, jwk, publicJwk, alg, token, claims, expectAsJwt, verifyAtEpochSeconds = 1300819320 } of vectors) {
    const keys =
      jwk === null ? { secret } : { ...(publicJwk ? { publicKey: publicJwk } : { secret: jwk }), algorithms: [alg] }
    const { ask, status, now } = await tokenApp(t, { ...keys, now: fakeClock(verifyAtEpochSeconds * 1000) })
    if (expectAsJwt.startsWith('accept')) {
      t.strictSame((await ask(token)).json(), claims, id)
      now.advance(60_000)
    }
    t.equal(await status(token), 401, id)
    if (jwk === null) continue
    const own = tokenSigner({ [publicJwk ? 'privateKey' : 'secret']: jwk, algorithm: alg, now })({})
    t.equal(await status(own), 200, `${id}: its key is good`)
  }
})

t.test('a bad token gets 401 with the reason, and a public route still serves', async t => {
  const { app, ask } = await tokenApp(t, {
    publicKey: rsa.publicKey,
    secret,
    issuer: ['us', 'them'],
    audience: 'api',
    requiredClaims: ['sub'],
  })
  const good = { iss: 'us', aud: ['other', 'api'], sub: 'a' }
  const signed = (claims, alg = 'RS256') => sign({ ...good, ...claims }, rsa.privateKey, { alg })
  const [header, payload, signature] = (await signed()).split('.')
  t.equal((await ask(signed())).statusCode, 200)
  const stranger = rsaPair()
  for (const [name, token, reason] of [
    ['alg none', new UnsecuredJWT(good).encode(), /not signed/],
    ['no signature', `${header}.${payload}.`, /not signed/],
    ['the public key as an HMAC secret', sign(good, pem(rsa.publicKey)), /not signed/],
    ['the secret, over which publicKey wins', sign(good), /not signed/],
    ['an algorithm that was not configured', signed({}, 'RS512'), /not signed/],
    ['nor this one', signed({}, 'PS256'), /not signed/],
    [
      'a changed payload under a cached signature',
      `${header}.${Buffer.from(JSON.stringify({ ...good, sub: 'b' })).toString('base64url')}.${signature}`,
      /not signed/,
    ],
    [
      'a key of its own',
      sign(good, stranger.privateKey, { alg: 'RS256', jwk: stranger.publicKey.export({ format: 'jwk' }) }),
      /not signed/,
    ],
    ['junk', 'a.b.c', /malformed/],
    ['nothing', '', /malformed/],
    ['expired this instant', signed({ exp: NOW }), /expired/],
    ['expired in 1970', signed({ exp: 0 }), /expired/],
    ['exp as text', signed({ exp: 'never' }), /wrong type/],
    ['exp false', signed({ exp: false }), /wrong type/],
    ['not yet valid', signed({ nbf: NOW + 1 }), /not valid yet/],
    ['wrong iss', signed({ iss: 'u' }), /issuer/],
    ['no iss', signed({ iss: undefined }), /issuer/],
    ['wrong aud', signed({ aud: 'api2' }), /audience/],
    ['no aud', signed({ aud: undefined }), /audience/],
    ['no sub', signed({ sub: undefined }), /required claim/],
    ['over 16 KiB', signed({ padding: 'x'.repeat(12_300) }), /too long/],
  ]) {
    const response = await ask(token)
    t.equal(response.statusCode, 401, name)
    t.match(challenges(response), [/^Bearer realm="api", error="invalid_token", error_description="[^"]+"$/])
    t.match(challenges(response), [reason])
    t.strictSame((await ask(token, '/public')).json(), { auth: null })
  }
  for (const headers of [{}, { authorization: 'Basic YTpi' }])
    t.strictSame(challenges(await app.inject({ url: '/', headers })), ['Bearer realm="api"'])
  t.strictSame(app.logs, [])
})

t.test('a secret means HS256, a list means rotation, and clockTolerance gives leeway', async t => {
  const newer = `${secret}, renewed`
  const { status } = await tokenApp(t, { secret: [newer, secret], clockTolerance: '5s' })
  t.strictSame(
    await Promise.all(
      [sign({}), sign({}, newer), sign({}, `${secret}!`), sign({}, secret, { alg: 'HS512' })].map(token =>
        status(token),
      ),
    ),
    [200, 200, 401, 401],
  )
  t.strictSame(
    await Promise.all(
      [{ exp: NOW - 4 }, { exp: NOW - 5 }, { nbf: NOW + 5 }, { nbf: NOW + 6 }].map(claims => status(sign(claims))),
    ),
    [200, 401, 200, 401],
  )
})

t.test('a cached token still expires and can be revoked, and no request alters its claims', async t => {
  let revoked = () => 0
  const vandal = ({ auth: { token } }) => (
    token.roles.push('admin'),
    (token.deep.sub = token.sub = 'admin'),
    (token.exp += 60)
  )
  const { ask, status, now } = await tokenApp(t, { secret, isRevoked: async claims => revoked(claims) }, app =>
    app.get('/vandal', vandal),
  )
  const claims = { sub: 'a', roles: ['member'], deep: { sub: 'a' }, exp: NOW + 60 }
  const token = await sign(claims)
  for (let turn = 0; turn < 2; turn++) t.equal(await status(token, '/vandal'), 200)
  t.strictSame((await ask(token)).json(), claims)
  revoked = ({ sub }) => (sub === 'a' ? 1 : 0)
  t.match(challenges(await ask(token)), [/revoked/])
  revoked = () => Promise.reject(new Error('down'))
  t.equal(await status(token), 503)
  revoked = () => false
  now.advance(60_000)
  t.match(challenges(await ask(token)), [/expired/])
})

t.test('the cache holds successes only, and is bounded', async t => {
  const { status } = await tokenApp(t, { secret })
  const signer = tokenSigner({ secret, expiresIn: '9000d' })
  const token = signer({ sub: 'first' })
  // The verifier parses a payload exactly when it does the work.
  const isVerifiedAgain = async () => {
    const { parse } = JSON
    let parsed = false
    JSON.parse = text => ((parsed ||= text.includes('"first"')), parse(text))
    await status(token).finally(() => (JSON.parse = parse))
    return parsed
  }
  t.strictSame([await isVerifiedAgain(), await isVerifiedAgain()], [true, false])
  for (let n = 0; n < 5001; n++) await status(`${token}${n}`)
  t.equal(await isVerifiedAgain(), false, 'junk evicts nothing')
  for (let n = 0; n < 5000; n++) await status(signer({ sub: String(n) }))
  t.equal(await isVerifiedAgain(), true)
})

t.test('toAuth makes the auth object, or refuses', async t => {
  class Staff extends WebToken {
    desk = 7
  }
  const answers = {
    own: claims => ({ id: claims.sub }),
    staff: claims => new Staff(claims),
    no: () => false,
    forgot: () => {},
    text: () => 'a',
  }
  const { ask, status } = await tokenApp(t, { secret, toAuth: async claims => answers[claims.sub](claims) })
  t.strictSame((await ask(sign({ sub: 'own' }), '/public')).json(), { auth: { id: 'own' } })
  t.equal(await status(sign({ sub: 'staff', scope: 'notes.read notes.write' }), '/scoped'), 200)
  t.strictSame(
    await Promise.all(['no', 'forgot', 'text', 'throws'].map(sub => status(sign({ sub })))),
    [401, 401, 503, 503],
  )
})

t.test('requireScopes needs them all, whole, from scope or scp', async t => {
  const { app, ask, status } = await tokenApp(t, { secret })
  const both = ['notes.write', 'other', 'notes.read']
  for (const name of ['scope', 'scp'])
    for (const value of [both, both.join(' ')]) t.equal(await status(sign({ [name]: value }), '/scoped'), 200)
  for (const scope of [
    undefined,
    'notes.read',
    'notes.read notes.writer',
    'notes.read,notes.write',
    { length: 1 },
    7,
  ]) {
    const response = await ask(sign({ scope }), '/scoped')
    t.strictSame([response.statusCode, response.json().code], [403, 'AUTH_INSUFFICIENT_SCOPE'])
    t.strictSame(challenges(response), ['Bearer error="insufficient_scope", scope="notes.read notes.write"'])
  }
  t.equal((await app.inject('/scoped')).statusCode, 401)
  for (const scopes of [[], ['a b'], ['"'], [['a']]])
    t.throws(() => requireScopes(...scopes), /one argument for each scope/)
})

t.test('a token can come from another header, or from anywhere', async t => {
  const token = await sign({ sub: 'a' })
  const { app } = await tokenApp(t, { secret, header: 'X-Token', realm: 'notes' })
  for (const value of [token, `bearer  ${token}`])
    t.equal((await app.inject({ url: '/', headers: { 'x-token': value } })).statusCode, 200)
  t.strictSame(challenges(await app.inject({ url: '/', headers: { authorization: `Bearer ${token}` } })), [
    'Bearer realm="notes"',
  ])

  const getters = {
    sync: () => token,
    async: async () => token,
    nothing: () => '',
    list: () => [token],
    throws: () => JSON.parse('{'),
    rejects: () => Promise.reject(new Error()),
  }
  const base = createApp(t)
  await base.register(webToken, { secret, getToken: request => getters[request.query.way]() })
  base.get('/', { preHandler: guard(isWebToken) }, () => 'ok')
  for (const way of Object.keys(getters)) {
    const response = await base.inject(`/?way=${way}`)
    t.strictSame(
      [response.statusCode, challenges(response)],
      way.endsWith('sync') ? [200, []] : [401, ['Bearer realm="api"']],
      way,
    )
  }
  await refusesToBoot(t, webToken, { secret }, /"getToken" is required/)
})

t.test('bad options fail at boot', async t => {
  for (const [options, message] of [
    [{ secret: undefined }, /"secret" is required, or publicKey or jwks/],
    [{ algorithms: ['none'] }, /"algorithms" may list only/],
    [{ algorithms: [] }, /"algorithms" must be/],
    [{ algorithms: ['RS256'] }, /has nothing for one of the keys/],
    [{ publicKey: rsa.publicKey, algorithms: ['RS256', 'HS256'] }, /lists HS256, which none of the keys serves/],
    [{ issuer: '' }, /"issuer" must be .* not empty/],
    [{ audience: [] }, /"audience" must be/],
    [{ clockTolerance: 5 }, /"clockTolerance" must be/],
    [{ allowedIss: 'us' }, /"allowedIss" is unknown/],
  ]) {
    await refusesToBoot(t, bearerToken, { secret, ...options }, message)
  }
  t.throws(() => tokenSigner({}), /"secret" is required, or privateKey/)
  t.throws(() => tokenSigner({ secret: [secret, secret] }), /must be one key/)
  t.throws(() => tokenSigner({ secret, algorithm: 'none' }), /must suit the key/)
  t.throws(() => tokenSigner({ secret, expiresIn: '500ms' }), /'1s' or more/)
  t.throws(() => tokenSigner({ privateKey: rsa.publicKey }), /is a public key. Pass the private one/)
  t.throws(() => tokenSigner({ secret })({ sub: 7 }), /as strings/)
})
