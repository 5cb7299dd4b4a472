import { guard, loginRedirect } from 'fastify-auth-suite'
import t from 'tap'
import { admin, createApp, loggedIn, sessionApp, tick } from '../../../support/app.js'

const owner = loggedIn.permit((auth, request) => tick().then(() => request.headers.owner === auth.username))

t.test('run waits for an async guard, and calls its work only if that passes', async t => {
  const { start, run, store } = await sessionApp(t, { before: app => app.register(loginRedirect, { to: '/login' }) })
  const cookie = await start({ username: 'member' })
  const seen = []
  const work = request => owner.run(request, async auth => (seen.push(auth.username), 'result'))
  const ask = (cookie, headers) => run(cookie, work, { headers })
  t.hasStrict(await ask(cookie, { owner: 'member' }), { body: 'result', headers: { 'cache-control': 'private' } })
  t.strictSame([(await ask(cookie, { owner: 'other' })).statusCode, (await ask()).statusCode], [403, 401])
  t.equal((await ask('', { accept: 'text/html' })).statusCode, 303, 'an uncaught refusal is answered as a hook would')
  store.before.load = () => Promise.reject(new Error('down'))
  t.strictSame([(await ask(cookie, { owner: 'member' })).statusCode, seen], [503, ['member']])
})

t.test('allows answers at once, logs no refusal, is false in an outage, and makes the response private', async t => {
  const logs = []
  const logger = { level: 'info', stream: { write: line => logs.push(line) } }
  const { start, run, store } = await sessionApp(t, { fastify: { logger } })
  const cookie = await start({ username: 'member' })
  const ask = cookie => run(cookie, request => [loggedIn.allows(request), admin.allows(request)])
  t.hasStrict(await ask(cookie), { body: '[true,false]', statusCode: 200, headers: { 'cache-control': 'private' } })
  t.hasStrict(await ask(), { body: '[false,false]', headers: { 'cache-control': 'private' } })
  t.notMatch(logs.join(), 'refused')
  t.match((await run(cookie, request => owner.allows(request))).json(), {
    code: 'AUTH_INVALID_USE',
    message: /allows.*run\(\)/,
  })
  const afterRun = request => owner.run(request, () => {}).catch(() => [owner.allows(request)])
  t.equal((await run(cookie, afterRun)).body, '[false]')
  store.before.load = () => Promise.reject(new Error('down'))
  t.equal((await ask(cookie)).body, '[false,false]')
})

t.test('misuse of run, allows and watch names the fix', async t => {
  const anyone = guard(() => true)
  await t.rejects(
    anyone.run({ headers: {} }, () => {}),
    /rawAuth/,
  )
  t.throws(() => anyone.allows(undefined), /Fastify's request/)
  const { run } = await sessionApp(t)
  for (const [misuse, message] of [
    [request => anyone.run(request), /as a function/],
    [request => anyone.watch(request), /takes a callback/],
    [request => anyone.watch(request, () => {}, { every: 10 }), /"every" must be a positive duration/],
  ]) {
    t.match((await run('', misuse)).json(), { message })
  }
  const bare = createApp(t).get('/', request => anyone.allows(request))
  t.equal((await bare.inject('/')).json().code, 'AUTH_NO_MECHANISM')
})
