import { equal } from 'node:assert'
import fc from 'fast-check'
import { anyOf, basicAuth, bearerToken, cookieToken, guard, isWebToken } from 'fastify-auth-suite'
import t from 'tap'
import { basic, challenges, loggedIn, sessionApp } from '../support/app.js'
import { secret, sign } from '../support/tokens.js'

const { app, start, run, read } = await sessionApp(t, {
  async setUp(app) {
    await app.register(basicAuth, {
      authenticate: (username, password) => username === 'robot' && password === 'right',
    })
    await app.register(bearerToken, { secret })
    await app.register(cookieToken, { secret, cookieName: 'token' })
    app.get('/who', { preHandler: anyOf(loggedIn, guard(isWebToken)) }, ({ auth }) =>
      isWebToken(auth) ? auth.token.sub : auth.username,
    )
  },
})
const who = headers => app.inject({ url: '/who', headers })
const token = await sign({ sub: 'service', username: 'admin' })
const cookie = await start({ username: 'member' })

t.test('each mechanism admits its own user, and a 401 carries both challenges', async t => {
  t.equal((await who({ cookie })).body, 'member')
  t.equal((await who({ authorization: basic('robot', 'right') })).body, 'robot')
  t.equal((await who({ cookie, authorization: `Bearer ${token}` })).body, 'service')
  t.equal((await who({ cookie, authorization: 'Bearer junk' })).statusCode, 401)
  t.strictSame(challenges(await who({})), ['Basic realm="Login Required", charset="UTF-8"', 'Bearer realm="api"'])
})

t.test("a token's claims are never saved, and no session passes for a token", async t => {
  const write = ({ auth, session }) => void ((auth.onToken = true), (session.data.onSession = true))
  await run(cookie, write, { headers: { authorization: `Bearer ${token}` } })
  t.strictSame(await read(cookie), { username: 'member', onSession: true })
  t.equal((await who({ cookie: await start({ token: { sub: 'forged' } }) })).statusCode, 401)
})

t.test('arbitrary Authorization and Cookie headers are never admitted, and never a 5xx', async t => {
  const junk = fc.string({
    unit: fc.integer({ min: 0, max: 255 }).map(code => String.fromCharCode(code)),
    maxLength: 60,
  })
  const part = fc
    .oneof(
      fc.jsonValue(),
      fc.record({ alg: fc.oneof(fc.constantFrom('HS256', 'none'), fc.jsonValue()), crit: fc.jsonValue() }),
    )
    .map(json => Buffer.from(JSON.stringify(json)).toString('base64url'))
  // The last character of base64 has spare bits, so it is left alone.
  const damaged = text =>
    fc.nat(text.length - 2).map(at => text.slice(0, at) + (text[at] === 'A' ? 'B' : 'A') + text.slice(at + 1))
  const value = fc.oneof(
    junk,
    junk.map(btoa),
    fc.tuple(junk, junk).map(pair => btoa(pair.join(':'))),
    fc.tuple(part, part, part).map(parts => parts.join('.')),
    damaged(token),
    damaged(cookie.slice(4)),
  )
  const labelled = (...labels) => fc.tuple(fc.constantFrom(...labels), value).map(pair => pair.join(''))
  const headers = fc.record(
    {
      authorization: labelled('Basic ', 'Bearer ', 'bearer\t', ''),
      cookie: fc.array(labelled('sid=', 'token=', 'x=', '')).map(all => all.join('; ')),
    },
    { requiredKeys: [] },
  )
  const refused = async headers => equal((await who({ ...headers })).statusCode, 401)
  await t.resolves(fc.assert(fc.asyncProperty(headers, refused), { seed: 5, numRuns: 2000 }))
  t.strictSame(app.logs, [])
})
