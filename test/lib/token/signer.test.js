import { createDecoder } from 'fast-jwt'
import { tokenSigner, tokenVerifier } from 'fastify-auth-suite'
import { jwtVerify } from 'jose'
import t from 'tap'
import { fakeClock } from '../../support/app.js'
import { ecPair, keyPair, secret, sign, tokenApp } from '../../support/tokens.js'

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

t.test('Ed25519 is accepted under both of its names, and signs under either', async t => {
  const { publicKey, privateKey } = keyPair('ed25519')
  for (const options of [
    { publicKey },
    { publicKey, algorithms: ['Ed25519'] },
    { publicKey: { ...publicKey.export({ format: 'jwk' }), alg: 'Ed25519' } },
  ]) {
    const { status } = await tokenApp(t, options)
    for (const alg of ['EdDSA', 'Ed25519']) t.equal(await status(sign({}, privateKey, { alg })), 200)
    t.equal(await status(sign({}, keyPair('ed25519').privateKey, { alg: 'Ed25519' })), 401)
  }
  t.equal(
    (await jwtVerify(tokenSigner({ privateKey, algorithm: 'Ed25519' })({}), publicKey)).protectedHeader.alg,
    'Ed25519',
  )
})

t.test('one warning says that the signer replaced an exp or aud that looks hand-written', async t => {
  const now = fakeClock()
  const iat = now() / 1000
  const warnings = t.capture(process, 'emitWarning')
  for (const [claims, expected] of [
    [{ iat, exp: iat + 3600 }, [/replaced the exp/]],
    [{ iat: iat - 60, aud: 'reset' }, [/replaced the aud/]],
    [{ iat, exp: iat + 900, aud: 'api' }, []],
    [{ iat: iat - 600, exp: iat + 300, aud: 'refresh' }, []],
    [{ exp: iat + 3600, aud: 'reset' }, []],
  ]) {
    const sign = tokenSigner({ secret, audience: 'api', now })
    sign(claims)
    sign(claims)
    const messages = warnings().map(({ args }) => args[0])
    t.match([messages, messages.length], [expected, expected.length])
  }
})

t.test('a signer refuses claims that were not awaited', async t => {
  t.throws(() => tokenSigner({ secret })(Promise.resolve({ sub: 'member' })), {
    code: 'AUTH_INVALID_USE',
    message: /Await/,
  })
})
