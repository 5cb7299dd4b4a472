import { createHmac } from 'node:crypto'
import { tokenSigner } from 'fastify-auth-suite'
import t from 'tap'
import { challenges } from '../../support/app.js'
import { secret, sign, tokenApp } from '../../support/tokens.js'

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
  t.strictSame(await Promise.all(statuses), [200, 200, 401, 401, 401])
  t.equal(await status(tokenSigner({ secret, type: 'at+jwt', expiresIn: '36500d' })({})), 200)
})

/** Signs any claims, in any base64, as libraries that are less strict than jose do. */
function looseToken(claims, encode = bytes => Buffer.from(bytes).toString('base64url')) {
  const input = [{ alg: 'HS256' }, claims].map(part => encode(JSON.stringify(part))).join('.')
  return `${input}.${encode(createHmac('sha256', secret).update(input).digest())}`
}

t.test('a token whose exp or nbf is null, as JSON writes NaN, is invalid', async t => {
  const { ask } = await tokenApp(t, { secret, clockTolerance: '1m' })
  for (const name of ['exp', 'nbf']) {
    const response = await ask(looseToken({ sub: 'member', [name]: Number(undefined) }))
    t.equal(response.statusCode, 401)
    t.match(challenges(response), [new RegExp(`wrong type: ${name}"$`)])
  }
})

t.test('any other registered claim that is null is absent, and the signer leaves out all that are', async t => {
  const nulls = { iss: null, sub: null, aud: null, exp: null, nbf: null, iat: null, jti: null }
  const token = looseToken({ ...nulls, exp: undefined, nbf: undefined, own: null })
  t.strictSame((await (await tokenApp(t, { secret })).ask(token)).json(), { own: null })
  for (const options of [{ audience: 'api' }, { issuer: 'me' }, { requiredClaims: ['iat'] }])
    t.equal(await (await tokenApp(t, { secret, ...options })).status(token), 401)
  t.strictSame(
    Object.keys((await (await tokenApp(t, { secret, now: Date.now })).ask(tokenSigner({ secret })(nulls))).json()),
    ['iat', 'exp'],
  )
})

t.test('one warning says that a token names an audience where none is checked', async t => {
  for (const [audience, aud, count] of [
    [undefined, 'reset', 1],
    [undefined, undefined, 0],
    [false, 'reset', 0],
    ['reset', 'reset', 0],
  ]) {
    const { app, status } = await tokenApp(t, { secret, audience })
    t.strictSame(
      [await status(sign({ aud, sub: 'a' })), await status(sign({ aud, sub: 'b' })), app.logs.length],
      [200, 200, count],
    )
    if (count > 0) t.match(app.logs[0], /audience: false/)
  }
})

t.test('the refusal of a padded token names the padding', async t => {
  const padded = looseToken({ sub: 'member' }, bytes =>
    Buffer.from(bytes).toString('base64').replaceAll('+', '-').replaceAll('/', '_'),
  )
  t.match(challenges(await (await tokenApp(t, { secret })).ask(padded)), [/padding/])
})

t.test('a jti that is neither text nor an exact integer is invalid, so no revocation can miss it', async t => {
  const { ask } = await tokenApp(t, { secret })
  for (const jti of [2 ** 60, 1.5, ['used']]) t.match(challenges(await ask(looseToken({ jti }))), [/wrong type: jti"$/])
})

t.test('a token whose exp is too large to be a finite number is invalid', async t => {
  const { ask } = await tokenApp(t, { secret })
  const encode = part => Buffer.from(part === '{"exp":1}' ? '{"exp":1e999}' : part).toString('base64url')
  t.match(challenges(await ask(looseToken({ exp: 1 }, encode))), [/wrong type: exp"$/])
})

t.test('a required claim is missing if it is null, or only inherited from Object', async t => {
  for (const [name, claims] of [
    ['tenant', { tenant: null }],
    ['constructor', {}],
  ]) {
    const { status } = await tokenApp(t, { secret, requiredClaims: [name] })
    t.strictSame([await status(looseToken(claims)), await status(looseToken({ [name]: 'a' }))], [401, 200], name)
  }
})

t.test('cnf is not checked, so a token that is bound to a key passes as a bearer token', async t => {
  const { ask } = await tokenApp(t, { secret })
  for (const cnf of [{ jkt: 'a DPoP key' }, { 'x5t#S256': 'a certificate' }])
    t.strictSame((await ask(sign({ cnf }))).json(), { cnf })
})
