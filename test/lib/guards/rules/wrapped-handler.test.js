import { setTimeout } from 'node:timers/promises'
import { anyOf, customAuth, guard, loginRedirect } from 'fastify-auth-suite'
import t from 'tap'
import { admin, byHeader, createApp, loggedIn, messagesOf, sessionApp } from '../../../support/app.js'

/** Resolves to what a stranger and a member get from a wrapped handler for admins, once an admin has asked. */
async function answersBehind(t, wrap) {
  const app = createApp(t)
  await app.register(customAuth, byHeader)
  app.addHook('onRoute', route => void (route.handler = wrap(route.handler, {})))
  app.post(
    '/',
    admin.handle(async () => 'salaries'),
  )
  const ask = async as => {
    const { statusCode, body, headers } = await app.inject({ method: 'POST', url: '/', headers: { as } })
    return `${statusCode} ${headers.location ?? /AUTH_\w+(?=",)/.exec(body)?.[0] ?? body}`
  }
  t.equal(await ask('admin'), '200 salaries')
  const answers = [await ask(''), await ask('member')]
  t.strictSame(await messagesOf(app), [])
  return answers
}

const onFailure = recover => (inner, cache) => async (request, reply) => {
  try {
    return (cache.answer = await inner(request, reply))
  } catch (error) {
    return recover(reply, error, cache.answer)
  }
}

const CACHES = {
  'serves its old answer after a failure': onFailure((_reply, _error, old) => old),
  'serves its old answer after a failure, as a success': onFailure((reply, _error, old) => reply.code(200).send(old)),
  'sets the status of the failure, and then serves its old answer': onFailure((reply, error, old) =>
    reply.code(error.statusCode).status(200).send(old),
  ),
  'refreshes in the background': (inner, cache) => async (request, reply) => {
    const fresh = (async () => (cache.answer = await inner(request, reply)))()
    return cache.answer === undefined ? fresh : (fresh.catch(() => {}), cache.answer)
  },
  'is inside a weaker handle()': (inner, cache) =>
    loggedIn.handle(async (request, reply) => (cache.answer ??= await inner(request, reply))),
}

for (const [name, wrap] of Object.entries(CACHES)) {
  t.test(`a cache that ${name} shows nothing to those whom the guard refuses`, async t => {
    t.strictSame(await answersBehind(t, wrap), ['401 AUTH_UNAUTHORIZED', '403 AUTH_FORBIDDEN'])
  })
}

t.test("a wrapper may put a refusal in the app's own words, or redirect", async t => {
  const envelope = onFailure((reply, error) => reply.code(error.statusCode).send('Sorry'))
  t.strictSame(await answersBehind(t, envelope), ['401 Sorry', '403 Sorry'])
  t.strictSame(
    await answersBehind(
      t,
      onFailure(reply => reply.status(404).send('None')),
    ),
    ['404 None', '404 None'],
  )
  t.strictSame(
    await answersBehind(
      t,
      onFailure(reply => reply.redirect('/login', 303)),
    ),
    ['303 /login', '303 /login'],
  )
})

t.test('a wrapper may widen the guard with anyOf', async t => {
  const widen = () =>
    anyOf(
      admin,
      guard(auth => auth.username === 'member'),
    ).handle(() => 'salaries')
  t.strictSame(await answersBehind(t, widen), ['401 AUTH_UNAUTHORIZED', '200 salaries'])
})

t.test('a wrapper may log a guest in ahead of the guard', async t => {
  const { app } = await sessionApp(t)
  app.addHook('onRoute', route => {
    const inner = route.handler
    route.handler = (request, reply) => request.session.login({ username: 'guest' }).then(() => inner(request, reply))
  })
  app.get(
    '/shop',
    loggedIn.handle(request => request.auth.username),
  )
  t.equal((await app.inject('/shop')).body, 'guest')
})

t.test('a redirect to the login page carries none of the headers of the answer that it replaces', async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader).register(loginRedirect, { to: '/login' })
  app.addHook('onRoute', route => (route.handler = (_request, reply) => reply.header('x-pay', '100').send('salaries')))
  app.get(
    '/',
    admin.handle(() => 'salaries'),
  )
  for (const as of ['', 'visitor']) {
    const { statusCode, headers, body } = await app.inject({ url: '/', headers: { as, accept: 'text/html' } })
    t.strictSame([statusCode, headers['x-pay'], body], [303, undefined, ''])
  }
})

t.test("a cached answer cannot overtake the guard's redirect while that waits in onSend", async t => {
  const app = createApp(t)
  await app.register(customAuth, byHeader).register(loginRedirect, { to: '/login' })
  app.addHook('onSend', (_request, _reply, payload) => setTimeout(payload ? 1 : 20, payload))
  app.addHook(
    'onRoute',
    route => void (route.handler = CACHES['refreshes in the background'](route.handler, { answer: 'salaries' })),
  )
  app.get(
    '/',
    admin.handle(() => 'salaries'),
  )
  const { statusCode, body } = await app.inject({ url: '/', headers: { accept: 'text/html' } })
  t.strictSame([statusCode, body, await messagesOf(app)], [303, '', []])
})
