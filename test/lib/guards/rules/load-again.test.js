// When a loader's answer is shared, and when the loader runs again.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import middie from '@fastify/middie'
import websocket from '@fastify/websocket'
import { customAuth, rawAuth } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, latch, listen, loggedIn, until } from '../../../support/app.js'
import { codeOf, outcome, row, tenants } from './tenants.js'

t.test('one query serves a scope, a hook, handle, run, require, allows and loaded', async t => {
  const { app, asked, member, owner, get } = await tenants(t)
  app.register(
    async scope =>
      void member.protect(scope).post(
        '/:org',
        { preHandler: [owner, async () => {}] },
        owner.handle(async request => {
          await member.run(request, () => {})
          return [owner.require(request).username, owner.allows(request), owner.loaded(request).role]
        }),
      ),
  )
  t.strictSame(
    [(await get('ann', '/acme', { method: 'POST', payload: {} })).json(), asked],
    [['ann', true, 'owner'], ['ann/acme']],
  )
})

t.test('calls of run that overlap share one query', async t => {
  const { app, asked, member, owner, get } = await tenants(t)
  app.get('/:org', request =>
    Promise.all([member, owner, member].map(each => each.run(request, (auth, membership) => membership.role))),
  )
  t.strictSame([(await get('ann', '/acme')).json(), asked.length], [['owner', 'owner', 'owner'], 1])
})

t.test('a synchronous loader runs once too', async t => {
  const { app, get } = await tenants(t)
  let calls = 0
  const numbered = loggedIn.load(() => ({ call: ++calls }))
  app.get(
    '/',
    { preHandler: [numbered, async () => {}] },
    numbered.handle((request, reply, value) => [value, numbered.loaded(request)]),
  )
  t.strictSame((await get('ann', '/')).json(), [{ call: 1 }, { call: 1 }])
})

t.test('under protect, a stranger is refused before the body is read, and the loader sees the body', async t => {
  const { app, find, get } = await tenants(t)
  const member = loggedIn.load((auth, request) => find(auth.username, request.body.org))
  const schema = { body: { type: 'object', required: ['org'] } }
  app.register(async scope => void member.protect(scope).post('/', { schema }, request => member.loaded(request)))
  t.equal((await get(null, '/', { method: 'POST', payload: {} })).statusCode, 401)
  t.strictSame(
    (await get('bob', '/', { method: 'POST', payload: { org: 'zeta' } })).json(),
    row('bob', 'zeta', 'owner'),
  )
})

t.test(
  'an answer from before the body was read is not used after it, and a request with no body loads once',
  async t => {
    const { app, asked, find, get } = await tenants(t)
    const orgOf = request => request.body?.org ?? request.query.org
    const member = loggedIn.load((auth, request) => find(auth.username, orgOf(request)))
    app.route({
      method: ['GET', 'POST'],
      url: '/',
      onRequest: member,
      handler: member.handle((request, reply, { org }) => [orgOf(request), org]),
    })
    const post = (user, org) => get(user, '/?org=acme', { method: 'POST', payload: { org } })
    t.strictSame([(await get('ann', '/?org=acme')).json(), asked], [['acme', 'acme'], ['ann/acme']])
    t.strictSame(outcome(await post('ann', 'zeta')), [403, 'AUTH_FORBIDDEN'])
    t.strictSame(
      [(await post('bob', 'zeta')).json(), asked.slice(-2)],
      [
        ['zeta', 'zeta'],
        ['bob/acme', 'bob/zeta'],
      ],
    )
  },
)

t.test('each request loads for itself, even when all share one auth object', async t => {
  const app = createApp(t),
    shared = { username: 'bob' }
  await app.register(customAuth, { authenticate: () => shared })
  let calls = 0
  const place = loggedIn.load(async (auth, { params }) => {
    calls++
    await sleep((params.n % 3) * 5)
    return { n: params.n }
  })
  app.get('/:n', { preHandler: place }, async request => {
    await sleep(10)
    return place.loaded(request).n
  })
  const numbers = ['1', '2', '3', '4', '4', '5']
  t.strictSame([await Promise.all(numbers.map(async n => (await app.inject(`/${n}`)).body)), calls], [numbers, 6])
})

t.test("after a hook logs another user in, the handler gets that user's row or does not run", async t => {
  const { app, member, get } = await tenants(t)
  const become = async request => {
    await request.session.login({ username: request.query.as })
  }
  app.get('/:org', { preHandler: [member, become] }, request => member.loaded(request))
  t.strictSame((await get('ann', '/acme?as=bob')).json(), row('bob', 'acme', 'member'))
  t.equal((await get('ann', '/acme?as=eve')).statusCode, 403)
})

t.test('after a logout in the handler loaded throws, and after an ordinary write it does not', async t => {
  const { app, member, get } = await tenants(t)
  app.get('/:org', { preHandler: member }, async request => {
    await request.session.update(data => {
      data.notice = 'saved'
    })
    const { role } = member.loaded(request)
    await request.session.destroy()
    return [role, codeOf(() => member.loaded(request))]
  })
  t.strictSame((await get('bob', '/acme')).json(), ['member', 'AUTH_INVALID_USE'])
})

t.test('a loader that reads the session is not outrun by a hook that changes it, just as a permit is not', async t => {
  const { app, find, as } = await tenants(t)
  const current = loggedIn.load(auth => find(auth.username, auth.org))
  const switchOrg = async request => {
    request.session.data.org = request.query.to
  }
  app.get('/', { preHandler: [current, switchOrg] }, request => `the notes of ${request.auth.org}`)
  t.equal((await app.inject({ url: '/?to=zeta', headers: await as('ann', { org: 'acme' }) })).statusCode, 403)
})

t.test('on a WebSocket each run loads again', async t => {
  const { app, roles, member, as } = await tenants(t)
  await app.register(websocket)
  app.get('/:org', { websocket: true, preHandler: member }, (socket, request) => {
    socket.on('message', async () =>
      socket.send(await member.run(request, (auth, { role }) => role).catch(error => error.code)),
    )
  })
  const headers = await as('bob'),
    socket = await app.injectWS('/acme', { headers }),
    answers = []
  for (const change of [() => {}, () => roles.set('bob/acme', 'owner'), () => roles.delete('bob/acme')]) {
    change()
    socket.send('who am I')
    answers.push(String((await once(socket, 'message'))[0]))
  }
  socket.terminate()
  t.strictSame(answers, ['member', 'owner', 'AUTH_FORBIDDEN'])
})

t.test('run gives the row for a request from rawAuth, and loads again each time', async t => {
  const { app, roles, find, as } = await tenants(t)
  const authenticate = rawAuth(app),
    member = loggedIn.load(auth => find(auth.username, 'acme'))
  app.get('/', async ({ raw }) => {
    const request = await authenticate(raw),
      first = await member.run(request, (auth, membership) => membership)
    roles.delete('ann/acme')
    return [first, await member.run(request, () => 'let in').catch(error => error.code)]
  })
  t.strictSame((await app.inject({ url: '/', headers: await as('ann') })).json(), [
    row('ann', 'acme', 'owner'),
    'AUTH_FORBIDDEN',
  ])
})

t.test('a watch loads for each check, and ends when the row has gone', async t => {
  const { app, asked, roles, member, as } = await tenants(t)
  app.get('/:org', { preHandler: member }, (request, reply) => {
    reply.hijack().raw.writeHead(200).write('open ')
    member.watch(request, error => reply.raw.end(error.code), { every: '20ms' })
  })
  const headers = await as('bob')
  const response = await fetch(`${await listen(app)}/acme`, { headers })
  await until(() => asked.length > 2)
  roles.delete('bob/acme')
  t.equal(await response.text(), 'open AUTH_FORBIDDEN')
})

t.test('a query builder, which runs on each call of then, runs once', async t => {
  const { app, asked, find, get } = await tenants(t)
  const lazy = loggedIn.load(auth => ({
    then: (resolve, reject) => void find(auth.username, 'acme').then(resolve, reject),
  }))
  app.get('/', request => Promise.all([lazy, lazy].map(each => each.run(request, (_auth, { role }) => role))))
  t.strictSame([(await get('ann', '/')).json(), asked.length], [['owner', 'owner'], 1])
})

t.test('a failure is not kept', async t => {
  const { app, get } = await tenants(t)
  let calls = 0
  const flaky = loggedIn.load(async () => (++calls === 1 ? Promise.reject(new Error('down')) : 'row'))
  const ask = request => flaky.run(request, (_auth, value) => value).catch(error => error.message)
  app.get('/', async request => [await ask(request), await ask(request)])
  t.strictSame((await get('ann', '/')).json(), ['down', 'row'])
})

t.test('a change to what the client sent loads again, but a schema that only converts a type does not', async t => {
  const { app, asked, find, get } = await tenants(t)
  for (const part of ['params', 'query', 'body']) {
    const member = loggedIn.load((auth, request) => find(auth.username, request[part].org))
    const rename = async request => void (request[part].org = 'zeta')
    app.post(`/${part}/:org`, { preHandler: [member, rename] }, request => member.loaded(request).org)
  }
  const byId = loggedIn.load((auth, { params }) => (asked.push(params.id), { id: params.id }))
  const params = { type: 'object', properties: { id: { type: 'integer' } } }
  app.get(
    '/:id',
    { onRequest: byId, schema: { params } },
    byId.handle(() => asked.splice(0)),
  )
  t.strictSame([(await get('bob', '/7')).json(), (await get('bob', '/007')).json()], [['7'], ['007', 7]])
  for (const part of ['params', 'query', 'body']) {
    const post = user => get(user, `/${part}/acme?org=acme`, { method: 'POST', payload: { org: 'acme' } })
    t.strictSame([(await post('ann')).statusCode, (await post('bob')).body], [403, 'zeta'], part)
  }
})

t.test('a change to the session, during a load or in the work of a run, is seen by the next run', async t => {
  const { app, find, as } = await tenants(t)
  const current = loggedIn.load(auth => find(auth.username, auth.org))
  const orgOf = request => current.run(request, (_auth, { org }) => org)
  app.get('/during', async request => {
    const first = orgOf(request)
    request.session.data.org = 'zeta'
    return [...(await Promise.all([first, orgOf(request)])), await orgOf(request)]
  })
  app.get('/work', async request => [await current.run(request, auth => (auth.org = 'zeta')), await orgOf(request)])
  const ask = async url => (await app.inject({ url, headers: await as('bob', { org: 'acme' }) })).json()
  t.strictSame(
    [await ask('/during'), await ask('/work')],
    [
      ['acme', 'zeta', 'zeta'],
      ['zeta', 'zeta'],
    ],
  )
})

t.test('a logout during a load refuses the request', async t => {
  const { app, get } = await tenants(t)
  app.get(
    '/',
    loggedIn.load((_auth, { session }) => session.destroy().then(() => 'row')).handle(() => 'private'),
  )
  t.strictSame(outcome(await get('ann', '/')), [401, 'AUTH_UNAUTHORIZED'])
})

t.test(
  'after a change, allows asks a synchronous loader again, as it does a permit, and loaded keeps the row',
  async t => {
    const { app, findNow, as } = await tenants(t)
    const current = loggedIn
      .load(auth => findNow(auth.username, auth.org) && { org: auth.org, method() {} })
      .permit(async () => true)
    app.get('/', { preHandler: current }, request => {
      request.session.data.notice = 'saved'
      const afterWrite = current.allows(request)
      request.session.data.org = 'zeta'
      return [afterWrite, current.allows(request), current.loaded(request).org]
    })
    t.strictSame((await app.inject({ url: '/', headers: await as('ann', { org: 'acme' }) })).json(), [
      true,
      false,
      'acme',
    ])
  },
)

t.test(
  'runs that overlap on an open connection each get their own row, and a late one replaces no newer one',
  async t => {
    const { app, as } = await tenants(t)
    const [authenticate, gate] = [rawAuth(app), latch()]
    const answers = [() => gate.wait().then(() => ({ role: 'owner' })), async () => ({ role: 'member' })]
    const member = loggedIn.load(() => answers.shift()())
    const owner = member.permit(async (_auth, _request, { role }) => role === 'owner')
    app.get('/', async ({ raw }) => {
      const request = await authenticate(raw)
      const slow = owner.run(request, (_auth, { role }) => role)
      const quick = await member.run(request, (_auth, { role }) => role)
      gate.open()
      return [await slow, quick, member.loaded(request).role, owner.loaded(request).role]
    })
    t.strictSame((await app.inject({ url: '/', headers: await as('ann') })).json(), [
      'owner',
      'member',
      'member',
      'owner',
    ])
  },
)

t.test("where protect asks ahead of middleware, the route's row is loaded after the app's hooks", async t => {
  const { app, find, get } = await tenants(t)
  const member = loggedIn.load((auth, request) => find(auth.username, request.raw.tenant ?? 'acme'))
  await app.register(async scope => {
    await scope.register(middie)
    scope.addHook('onRequest', async ({ raw, query }) => void (raw.tenant = query.tenant))
    member.protect(scope).get('/', request => member.loaded(request).org)
    scope.use((_request, _response, next) => next())
  })
  t.strictSame(
    [(await get('ann', '/?tenant=zeta')).statusCode, (await get('bob', '/?tenant=zeta')).body],
    [403, 'zeta'],
  )
})

t.test(
  'a change deep in the body loads again, and a body that is deep, circular or merely copied does not',
  async t => {
    const { app, asked, find, as } = await tenants(t)
    const member = loggedIn.load((auth, { body }) => find(auth.username, body[0].note.org))
    const changes = {
      none: () => {},
      copy: request => (request.body = [{ ...request.body[0] }, request.body[1]]),
      move: ({ body }) => (body[0].note.org = 'zeta'),
    }
    const preValidation = async ({ body }) => void (body[0].note.self = body[0].note)
    const change = async request => void changes[request.params.change](request)
    app.post(
      '/:change',
      { preValidation, preHandler: [member, change] },
      member.handle(() => 'in'),
    )
    const payload = `[{ "note": { "org": "acme" } }, ${'['.repeat(50_000)}${']'.repeat(50_000)}]`
    const headers = { ...(await as('ann')), 'content-type': 'application/json' }
    const post = async url => [
      (await app.inject({ method: 'POST', url, headers, payload })).statusCode,
      asked.splice(0).length,
    ]
    t.strictSame(
      [await post('/none'), await post('/copy'), await post('/move')],
      [
        [200, 1],
        [200, 1],
        [403, 2],
      ],
    )
  },
)

t.test(
  'however many checks a large body meets, it is read only a few times, and each check is still right',
  async t => {
    const { app, member, get } = await tenants(t)
    let reads = 0
    app.post('/:org', async request => {
      Object.defineProperty(request.body, 'counted', { enumerable: true, get: () => (reads++, 1) })
      const roles = await Promise.all(Array.from({ length: 500 }, () => member.run(request, (_auth, { role }) => role)))
      request.params.org = 'zeta'
      return [...new Set(roles), await member.run(request, (_auth, { role }) => role)]
    })
    const response = await get('bob', '/acme', { method: 'POST', payload: { junk: Array(100_000).fill(0) } })
    t.strictSame([response.json(), reads], [['member', 'owner'], 3])
  },
)

t.test('a change to a body that is an instance, or from text to a boolean, loads again', async t => {
  const { app, get } = await tenants(t)
  const seen = loggedIn.load((_auth, { body, query }) => [body?.org ?? query.all])
  const preValidation = async request => void (request.body = Object.assign(new (class Dto {})(), request.body))
  const preHandler = [seen, async ({ body }) => void (body.org = 'zeta')]
  const querystring = { type: 'object', properties: { all: { type: 'boolean' } } }
  app.post('/', { preValidation, preHandler }, request => seen.loaded(request))
  app.get('/', { onRequest: seen, schema: { querystring } }, request => seen.loaded(request))
  t.strictSame((await get('bob', '/', { method: 'POST', payload: { org: 'acme' } })).json(), ['zeta'])
  t.strictSame((await get('bob', '/?all=true')).json(), [true])
})

t.test('a body too large to compare leaves each guard the row that it has judged', async t => {
  const { app, get } = await tenants(t)
  let loads = 0
  const judged = new Set()
  const doc = loggedIn.load(async () => ({ id: ++loads }))
  const edit = doc.permit(async (_auth, _request, row) => judged.add(row).has(row))
  const page = doc.load(async (_auth, _request, row) => ({ of: row })).permit(async () => true)
  const never = doc.permit(async () => false)
  app.post('/', { preHandler: [edit, page, doc] }, async request => {
    await never.run(request, () => {}).catch(() => {})
    return [
      judged.has(edit.loaded(request)),
      edit.require(request).username,
      page.loaded(request).of.id > 0,
      never.allows(request),
    ]
  })
  for (const size of [10, 130_000, 300_000]) {
    const response = await get('bob', '/', { method: 'POST', payload: Array(size).fill(0) })
    t.strictSame(response.json(), [true, 'bob', true, false], `${size} values`)
  }
})

t.test('after a newer row was loaded, a guard gives the row that it judged, whatever the size of the body', async t => {
  const { app, get } = await tenants(t)
  const doc = loggedIn.load(async (_auth, { params }) => ({ id: params.id }))
  const edit = doc.permit(async (_auth, _request, { id }) => id === 'mine')
  const editNow = doc.permit((_auth, _request, { id }) => id === 'mine')
  app.post('/:id', { preHandler: edit }, async request => {
    request.params.id = 'theirs'
    await doc.run(request, () => {})
    const before = [doc.loaded(request).id, edit.loaded(request).id, editNow.allows(request)]
    const again = await edit.run(request, () => 'in').catch(error => error.code)
    return [...before, again, edit.allows(request), codeOf(() => edit.loaded(request))]
  })
  for (const size of [10, 300_000]) {
    const response = await get('bob', '/mine', { method: 'POST', payload: Array(size).fill(0) })
    t.strictSame(
      response.json(),
      ['theirs', 'mine', false, 'AUTH_FORBIDDEN', false, 'AUTH_INVALID_USE'],
      `${size} values`,
    )
  }
})
