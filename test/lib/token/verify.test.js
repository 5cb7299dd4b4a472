import { tokenVerifier } from 'fastify-auth-suite'
import t from 'tap'
import { secret, sign } from '../../support/tokens.js'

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

t.test('tokenVerifier refuses options beside the token, which it would otherwise ignore', async t => {
  await t.rejects(tokenVerifier({ secret })(await sign({}), { allowedAud: 'reset' }), { code: 'AUTH_INVALID_USE' })
})

t.test('tokenVerifier takes anything but text for an invalid token, and never for an outage', async t => {
  const verify = tokenVerifier({ secret })
  for (const token of [{ token: 'a.b.c' }, 1, true, Buffer.from(await sign({}))])
    await t.rejects(verify(token), { code: 'AUTH_UNAUTHORIZED', reason: 'invalid' })
})
