import { bearerToken, tokenSigner, tokenVerifier } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, latch, listen, MINUTE, refusesToBoot, until } from '../../support/app.js'
import { ecPair, rsaPair, secret, sign, tokenApp } from '../../support/tokens.js'

const pairs = { one: rsaPair(), two: rsaPair() }
const jwk = (kid, more) => ({ ...pairs[kid].publicKey.export({ format: 'jwk' }), kid, use: 'sig', ...more })

/** An identity provider on loopback. Replace `keys`, `discovery` or `answer` to change what it says. */
async function startIssuer(t, { path = '', keysPath = '/keys' } = {}) {
  const server = createApp(t)
  const idp = { keys: [jwk('one')], discovery: {}, fetches: 0, requests: [] }
  server.addHook('onRequest', async request => void idp.requests.push(request.url))
  server.get(`${path.replace(/\/$/, '')}/.well-known/openid-configuration`, () => ({
    issuer: idp.issuer,
    jwks_uri: idp.jwks,
    ...idp.discovery,
  }))
  server.get(keysPath, async (_request, reply) => (idp.fetches++, (await idp.answer?.(reply)) ?? { keys: idp.keys }))
  const origin = await listen(server)
  return Object.assign(idp, {
    origin,
    issuer: origin + path,
    jwks: origin + keysPath,
    token: (kid, claims, header) =>
      sign({ iss: idp.issuer, aud: 'api', ...claims }, pairs[kid].privateKey, { alg: 'RS256', kid, ...header }),
  })
}

async function setUp(t, options) {
  const idp = await startIssuer(t)
  return { idp, ...(await tokenApp(t, { jwks: idp.jwks, issuer: idp.issuer, audience: 'api', ...options })) }
}

const down = reply => (reply.code(502), 'Bad gateway')
const scopes = ['notes.read', 'notes.write']
const scope = scopes.join(' ')
const certificate = { x5c: ['MIIC'], x5t: 'thumbprint' }
const PROVIDERS = {
  Auth0: {
    path: '/',
    keysPath: '/.well-known/jwks.json',
    key: { alg: 'RS256', ...certificate },
    header: { typ: 'at+jwt' },
    claims: {
      sub: 'auth0|1',
      aud: ['api', 'https://tenant.example/userinfo'],
      azp: 'client',
      scope: `openid ${scope}`,
    },
  },
  Keycloak: {
    path: '/realms/shop',
    keysPath: '/realms/shop/protocol/openid-connect/certs',
    key: { alg: 'RS256', ...certificate },
    others: [jwk('two', { use: 'enc', alg: 'RSA-OAEP' })],
    header: { typ: 'JWT' },
    claims: { typ: 'Bearer', aud: ['api', 'account'], realm_access: { roles: ['user'] }, scope },
  },
  'Entra ID': {
    path: '/tenant/v2.0',
    keysPath: '/tenant/discovery/v2.0/keys',
    key: origin => ({ ...certificate, issuer: `${origin}/{tenantid}/v2.0` }),
    header: { typ: 'JWT' },
    claims: { tid: 'tenant', ver: '2.0', scp: scope },
  },
  Cognito: {
    path: '/eu-west-1_pool',
    keysPath: '/eu-west-1_pool/.well-known/jwks.json',
    key: { alg: 'RS256' },
    others: [jwk('two', { alg: 'RS256' })],
    audience: false,
    claims: { aud: undefined, token_use: 'access', client_id: 'client', scope },
  },
  Okta: {
    path: '/oauth2/default',
    keysPath: '/oauth2/default/v1/keys',
    key: { alg: 'RS256' },
    claims: { ver: 1, cid: 'client', scp: scopes },
  },
}

for (const [name, { key, others = [], header, claims, audience = 'api', ...paths }] of Object.entries(PROVIDERS)) {
  t.test(`keys and tokens shaped like ${name}'s`, async t => {
    const idp = await startIssuer(t, paths)
    idp.keys = [...others, jwk('one', typeof key === 'function' ? key(idp.origin) : key)]
    for (const jwks of [true, new URL(idp.jwks)]) {
      const { status } = await tokenApp(t, { jwks, issuer: idp.issuer, audience })
      t.equal(await status(idp.token('one', claims, header), '/scoped'), 200)
      t.equal(await status(idp.token('one', { ...claims, iss: `${idp.issuer}x` }, header)), 401)
    }
  })
}

t.test('requests share one fetch, and then the cache', async t => {
  const { idp, status } = await setUp(t)
  t.strictSame([await status('junk'), idp.fetches], [401, 0])
  const tokens = await Promise.all(Array.from({ length: 20 }, (_, n) => idp.token('one', { n })))
  t.strictSame(new Set(await Promise.all(tokens.map(token => status(token)))), new Set([200]))
  t.equal(await status(idp.token('one', {}, { kid: undefined })), 200, 'with no kid, each key is tried')
  t.equal(idp.fetches, 1)
})

t.test('an unknown kid costs one refetch, and then none during the cool-down', async t => {
  const { idp, status, now } = await setUp(t)
  await status(idp.token('one'))
  for (const kid of ['a', 'b', 'two']) t.equal(await status(idp.token('two', {}, { kid })), 401)
  t.equal(idp.fetches, 2)
  idp.keys.push(jwk('two'))
  now.advance(30_000)
  t.strictSame([await status(idp.token('two')), idp.fetches], [200, 3])
})

t.test('a withdrawn key stops working, for cached tokens too', async t => {
  for (const keys of [[jwk('two')], [jwk('two', { kid: 'one' })], []]) {
    const { idp, status, now } = await setUp(t)
    const token = await idp.token('one')
    t.equal(await status(token), 200)
    idp.keys = keys
    now.advance(10 * MINUTE)
    t.equal(await status(token), keys.length > 0 ? 401 : 503)
  }
  const { idp, status } = await setUp(t)
  const token = await idp.token('one')
  await status(token)
  idp.keys = [jwk('two')]
  t.strictSame([await status(idp.token('two')), await status(token)], [200, 401], 'as soon as any refetch shows it')
})

t.test('the last good keys last an hour through an outage', async t => {
  const { idp, status, now } = await setUp(t)
  const token = await idp.token('one')
  await status(token)
  idp.answer = down
  now.advance(10 * MINUTE)
  t.strictSame(
    [await status(token), await status(idp.token('one', { n: 1 })), await status(idp.token('two')), idp.fetches],
    [200, 200, 503, 2],
  )

  const gate = latch()
  idp.answer = reply => gate.wait().then(() => down(reply))
  now.advance(50 * MINUTE - 1)
  t.equal(await status(token), 200, 'without waiting for the next try')
  await until(() => idp.fetches === 3)
  gate.open()
  now.advance(1)
  t.equal(await status(token), 503)
  delete idp.answer
  now.advance(5000)
  t.equal(await status(token), 200)
})

t.test('with no keys yet the answer is 503, and the cause is logged', async t => {
  for (const [answer, cause] of [
    [down, /answered 502/],
    [() => new Promise(() => {}), /timeout/i],
    [reply => (reply.raw.write('{"keys":'), new Promise(() => {})), /timeout/i],
    [() => ({ keys: [jwk('one')], padding: 'x'.repeat(600_000) }), /more than 524288 bytes/],
    [() => '<html>', /JSON/],
    [() => [], /no JSON object/],
    [() => ({}), /no key set/],
    [reply => (reply.code(302).header('location', '/elsewhere'), ''), /answered 302/],
  ]) {
    const { app, idp, status } = await setUp(t, { timeout: String(cause).includes('timeout') ? '300ms' : '20s' })
    idp.answer = answer
    t.strictSame([await status(idp.token('one')), await status(idp.token('one'), '/public')], [503, 200])
    t.match(app.logs.join(), cause)
    t.notOk(idp.requests.includes('/elsewhere'))
  }
})

t.test('only sound signing keys count, each for its own algorithm', async t => {
  const { idp, status } = await setUp(t)
  const ec = ecPair()
  idp.keys = [
    null,
    { kty: 'AKP', kid: 'future' },
    { kty: 'oct', kid: 'oct', k: Buffer.from(secret).toString('base64url') },
    jwk('one', { kid: 'enc', use: 'enc' }),
    jwk('one', { kid: 'wrap', key_ops: ['wrapKey'] }),
    jwk('one', { alg: 'PS256' }),
    { ...ec.publicKey.export({ format: 'jwk' }), kid: 'ec' },
  ]
  const claims = { iss: idp.issuer, aud: 'api' }
  t.equal(await status(idp.token('one', {}, { alg: 'PS256' })), 200)
  t.equal(await status(sign(claims, ec.privateKey, { alg: 'ES256', kid: 'ec' })), 200)
  for (const kid of ['one', 'enc', 'wrap']) t.equal(await status(idp.token('one', {}, { kid })), 401, kid)
  t.equal(await status(sign(claims, secret, { alg: 'HS256', kid: 'oct' })), 401)
  const pinned = await tokenApp(t, { jwks: idp.jwks, issuer: idp.issuer, audience: 'api', algorithms: ['ES256'] })
  t.equal(await pinned.status(idp.token('one', {}, { alg: 'PS256' })), 401)
})

t.test('a token never chooses where keys come from', async t => {
  const [idp, other] = [await startIssuer(t), await startIssuer(t)]
  other.keys = [jwk('two')]
  const { status } = await tokenApp(t, { jwks: true, issuer: idp.issuer, audience: 'api' })
  t.equal(await status(idp.token('two', {}, { jku: other.jwks, x5u: other.jwks, jwk: jwk('two') })), 401)
  t.equal(await status(other.token('two')), 401)
  t.strictSame(other.requests, [])
})

t.test('discovery must name the same issuer, and a safe address', async t => {
  for (const [discovery, cause] of [
    [{ issuer: 'other' }, /must be the same/],
    [{ jwks_uri: 'data:,{}' }, /no jwks_uri over HTTPS/],
  ]) {
    const idp = Object.assign(await startIssuer(t), { discovery })
    const { app, status } = await tokenApp(t, { jwks: true, issuer: idp.issuer, audience: 'api' })
    t.equal(await status(idp.token('one')), 503)
    t.match(app.logs.join(), cause)
  }
})

t.test('bad options fail at boot', async t => {
  for (const [options, message] of [
    [{ issuer: undefined }, /"issuer" is required with jwks/],
    [{ audience: undefined }, /"audience" is required with jwks.*false/],
    ...[
      'http://id.example/keys',
      'http://127.0.0.1.example/keys',
      'https://a:b@id.example/',
      'keys.json',
      '',
      false,
    ].map(jwks => [{ jwks }, /"jwks" must be true or an HTTPS URL/]),
    [{ issuer: 'http://id.example' }, /"issuer" must be an HTTPS URL/],
    [{ secret }, /cannot go with secret/],
    [{ algorithms: ['HS256'] }, /a key set is public/],
  ]) {
    await refusesToBoot(
      t,
      bearerToken,
      { jwks: true, issuer: 'https://id.example', audience: 'api', ...options },
      message,
    )
  }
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

t.test('a key signs only for the issuer that its JWK names, as Entra ID asks', async t => {
  const of = tenant => `https://login.microsoftonline.com/${tenant}/v2.0`
  const { idp, status } = await setUp(t, { issuer: () => true })
  idp.keys = [jwk('one', { issuer: of('{tenantid}') }), jwk('two', { issuer: of('consumers') })]
  for (const [kid, iss, tid, expected] of [
    ['one', of('a'), 'a', 200],
    ['one', 'https://sts.windows.net/a/', 'a', 200],
    ['one', of('a'), 'b', 401],
    ['one', of('a'), undefined, 401],
    ['two', of('consumers'), 'consumers', 200],
    ['two', of('a'), 'a', 401],
    ['two', 'https://sts.windows.net/a/', 'a', 401],
  ]) {
    t.equal(await status(idp.token(kid, { iss, tid })), expected, `${kid} for ${iss} in ${tid}`)
  }
})

t.test('a list of issuers with discovery is told to register once for each', async t => {
  const issuer = ['https://one.example', 'https://two.example']
  await refusesToBoot(t, bearerToken, { jwks: true, issuer, audience: 'api' }, /once for each issuer/)
})

t.test("the app's own fetch gets the keys, and the limits on time, size and redirects still hold", async t => {
  const idp = await startIssuer(t)
  const statusWith = async (fetch, jwks = idp.jwks) => {
    const { status, app } = await tokenApp(t, { jwks, issuer: idp.issuer, audience: 'api', timeout: '300ms', fetch })
    return `${await status(idp.token('one'))} ${app.logs.join()}`
  }
  idp.answer = reply => (reply.request.headers['x-key'] === 'secret' ? undefined : down(reply))
  const withHeader = (url, init) => fetch(url, { ...init, headers: { ...init.headers, 'x-key': 'secret' } })
  t.strictSame([await statusWith(withHeader), await statusWith(withHeader, true)], ['200 ', '200 '])
  t.match(await statusWith(() => new Promise(() => {})), /^503.*within 300 ms/)
  t.match(await statusWith(() => JSON.parse('{')), /^503/)
  t.match(await statusWith(async () => new Response(' '.repeat(600_000))), /^503.*more than/)
  idp.answer = reply => (reply.request.query.moved ? undefined : reply.redirect('/keys?moved=1'))
  t.match(await statusWith(url => fetch(url)), /^503.*with a redirect/)
  await refusesToBoot(t, bearerToken, { secret, fetch }, /needs the option jwks/)
})

t.test("an HTTPS issuer's discovery may not point at this machine over HTTP", async t => {
  const [issuer, asked] = ['https://id.example', []]
  // This stand-in answers both URLs, so nothing is sent.
  const fetch = async url => (asked.push(url), Response.json({ issuer, jwks_uri: 'http://127.0.0.1/keys', keys: [] }))
  const token = tokenSigner({ secret })({})
  await t.rejects(tokenVerifier({ jwks: true, issuer, audience: 'api', fetch })(token), { code: 'AUTH_UNAVAILABLE' })
  t.strictSame(asked, [`${issuer}/.well-known/openid-configuration`])
})

t.test('after a 404 from OpenID discovery, the metadata of RFC 8414 is read, under the same checks', async t => {
  const [origin, OAUTH] = ['https://id.example', '/.well-known/oauth-authorization-server']
  /** Returns `true` or the cause of the 503, and the paths that were asked for. A stand-in answers, so nothing is sent. */
  async function verify(issuer, metadata, openIdStatus = 404) {
    const asked = []
    async function fetch(url) {
      asked.push(url.replace(origin, ''))
      if (url.endsWith('/openid-configuration')) return new Response('', { status: openIdStatus })
      if (url.endsWith('/keys')) return Response.json({ keys: [jwk('one')] })
      return Response.json({ issuer, jwks_uri: `${origin}/keys`, ...metadata }, { status: metadata ? 200 : 404 })
    }
    const token = await sign({ iss: issuer, aud: 'api' }, pairs.one.privateKey, { alg: 'RS256', kid: 'one' })
    const verifying = tokenVerifier({ jwks: true, issuer, audience: 'api', fetch })(token)
    return [await verifying.then(Boolean, error => error.cause.message), asked]
  }
  for (const [path, bare] of Object.entries({ '': '', '/': '', '/a/b': '/a/b', '/a/b/': '/a/b' })) {
    const asked = [`${bare}/.well-known/openid-configuration`, OAUTH + bare, '/keys']
    t.strictSame(await verify(origin + path, {}), [true, asked])
  }
  t.match((await verify(origin, { issuer: `${origin}/` }))[0], /must be the same/)
  t.match((await verify(origin, { jwks_uri: 'http://127.0.0.1/keys' }))[0], /no jwks_uri over HTTPS/)
  t.match((await verify(origin))[0], /openid-configuration answered 404.*oauth-authorization-server answered 404/)
  for (const status of [302, 403, 500]) t.equal((await verify(origin, {}, status))[1].length, 1, `not after ${status}`)
})

t.test(
  'a key set is refused at boot if its URL has a password, or is plain HTTP and only looks like loopback',
  async t => {
    for (const options of [
      { jwks: 'https://:password@id.example/keys' },
      { jwks: 'http://notlocalhost/keys' },
      { jwks: 'http://id.example/keys', allowInsecureJwks: false },
    ])
      await refusesToBoot(
        t,
        bearerToken,
        { issuer: 'me', audience: 'api', ...options },
        /"jwks" must be true or an HTTPS/,
      )
  },
)

t.test('an issuer on loopback may not point at keys on another host over HTTP', async t => {
  const [issuer, asked] = ['http://localhost', []]
  const fetch = async url => (asked.push(url), Response.json({ issuer, jwks_uri: 'http://id.example/keys' }))
  const { status } = await tokenApp(t, { jwks: true, issuer, audience: false, fetch })
  t.equal(await status(sign({ iss: issuer }, pairs.one.privateKey, { alg: 'RS256' })), 503)
  t.strictSame(asked, [`${issuer}/.well-known/openid-configuration`])
})

t.test("one Entra ID tenant's key does not sign for another tenant's version 1 issuer", async t => {
  const keys = [jwk('one', { issuer: 'https://login.microsoftonline.com/ours/v2.0' })]
  const fetch = async () => Response.json({ keys })
  const { status } = await tokenApp(t, { jwks: 'https://id.example/keys', issuer: () => true, audience: false, fetch })
  const from = tenant =>
    sign({ iss: `https://sts.windows.net/${tenant}/`, tid: 'ours' }, pairs.one.privateKey, { alg: 'RS256' })
  t.strictSame([await status(from('ours')), await status(from('theirs'))], [200, 401])
})
