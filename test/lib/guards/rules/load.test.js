import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { anyOf, customAuth, denyByDefault, dispatch, guard } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, loggedIn, tick } from '../../../support/app.js'
import { codeOf, outcome, row, tenants } from './tenants.js'

t.test('handle, run and loaded all give the row', async t => {
  const { app, member, get } = await tenants(t)
  app.get(
    '/handle/:org',
    member.handle((request, reply, membership) => membership),
  )
  app.get('/run/:org', request => member.run(request, (auth, membership) => ({ ...membership, user: auth.username })))
  app.get('/pre/:org', { preHandler: member }, request => member.loaded(request))
  app.get('/early/:org', { onRequest: member }, request => member.loaded(request))
  app.register(async scope => void member.protect(scope).get('/scope/:org', request => member.loaded(request)))
  for (const form of ['handle', 'run', 'pre', 'early', 'scope']) {
    t.strictSame((await get('bob', `/${form}/acme`)).json(), row('bob', 'acme', 'member'), form)
    t.strictSame(outcome(await get('ann', `/${form}/zeta`)), [403, 'AUTH_FORBIDDEN'], form)
  }
})

t.test('a stranger gets 401, and the loader is not asked', async t => {
  const { app, asked, owner, get } = await tenants(t)
  app.get(
    '/:org',
    owner.handle(() => 'private'),
  )
  t.strictSame([outcome(await get(null, '/acme')), asked], [[401, 'AUTH_UNAUTHORIZED'], []])
})

t.test('a falsy answer, an Error, an empty list and empty rows are each a 403, at once or in a promise', async t => {
  const { app, get } = await tenants(t)
  // The last four are what mysql2, pg and libsql give for no row.
  const answers = [
    undefined,
    null,
    false,
    0,
    0n,
    '',
    NaN,
    new Error('no such row'),
    [],
    [[], [{ name: 'id' }]],
    { rowCount: 0, rows: [] },
    { columns: ['id'], rows: [] },
    { rows: [], rowsAffected: 0, more: 1 },
  ]
  app.get(
    '/now/:n',
    loggedIn.load((auth, { params }) => answers[params.n]).handle(() => ({ code: 'let in' })),
  )
  app.get(
    '/later/:n',
    loggedIn.load(async (auth, { params }) => answers[params.n]).handle(() => ({ code: 'let in' })),
  )
  for (const when of ['now', 'later']) {
    for (const n of answers.keys())
      t.strictSame(outcome(await get('ann', `/${when}/${n}`)), [403, 'AUTH_FORBIDDEN'], `${when} ${n}`)
  }
})

t.test('the value is the very thing that was loaded: an instance, a string, a number or some rows', async t => {
  const { app, get } = await tenants(t)
  const answers = [
    new (class Seat {
      #id = 1
      id() {
        return this.#id
      }
    })(),
    'owner',
    7,
    [{ id: 1 }],
    { rows: [{ id: 1 }] },
    { rows: 0 },
    { id: 1, columns: [], rows: [] },
    { name: 'ann', message: 'hello' },
  ]
  app.get(
    '/:n',
    loggedIn
      .load(async (auth, { params }) => answers[params.n])
      .handle(({ params }, reply, value) => String(value === answers[params.n])),
  )
  for (const n of answers.keys()) t.equal((await get('ann', `/${n}`)).body, 'true', String(n))
})

t.test('a loader that throws a 404 gives a 404, and any other throw reaches the error handler', async t => {
  const { app, get } = await tenants(t)
  const broken = new Error('no database'),
    seen = []
  app.setErrorHandler((error, request, reply) => {
    seen.push(error)
    reply.code(error.statusCode ?? 500).send()
  })
  app.get(
    '/hidden',
    {
      preHandler: loggedIn.load(async () => {
        throw Object.assign(new Error('gone'), { statusCode: 404 })
      }),
    },
    () => 'private',
  )
  app.get(
    '/broken',
    loggedIn
      .load(() => {
        throw broken
      })
      .handle(() => 'private'),
  )
  t.strictSame([(await get('ann', '/hidden')).statusCode, (await get('ann', '/broken')).statusCode], [404, 500])
  t.equal(seen[1], broken)
})

t.test(
  'otherwise: 404 hides the row in every form, is audited, and leaves a 401 and a later 403 as they are',
  async t => {
    const { app, find, get } = await tenants(t)
    const events = [],
      note = ({ type, code, guard, user }) => type === 'refused' && events.push([code, guard, user])
    const member = loggedIn.load((auth, { params }) => find(auth.username, params.org), { otherwise: 404 })
    const owner = member.permit((auth, request, { role }) => role === 'owner').named('owner')
    app.get(
      '/handle/:org',
      owner.handle(() => ({ code: 'let in' })),
    )
    app.get('/run/:org', request => owner.run(request, () => ({ code: 'let in' })))
    app.get('/pre/:org', { preHandler: owner }, () => ({ code: 'let in' }))
    for (const form of ['handle', 'run', 'pre']) {
      const outcomes = []
      for (const user of [null, 'bob', 'ann']) outcomes.push(outcome(await get(user, `/${form}/acme`)))
      t.strictSame(
        outcomes,
        [
          [401, 'AUTH_UNAUTHORIZED'],
          [403, 'AUTH_FORBIDDEN'],
          [200, 'let in'],
        ],
        form,
      )
      subscribe('fastify-auth-suite', note)
      const hidden = await get('eve', `/${form}/acme`).finally(() => unsubscribe('fastify-auth-suite', note))
      t.strictSame(
        [outcome(hidden), events.splice(0)],
        [[404, 'AUTH_NOT_FOUND'], [['AUTH_NOT_FOUND', 'owner', 'eve']]],
        form,
      )
    }
  },
)

t.test('anyOf and dispatch go on after a 404, and if all refuse it wins over a 403 in either order', async t => {
  const { app, find, get } = await tenants(t)
  const member = loggedIn.load((auth, { params }) => find(auth.username, params.org), { otherwise: 404 })
  const staff = loggedIn.permit(auth => auth.username === 'root'),
    page = () => ({ code: 'let in' })
  for (const [order, guards] of [
    [member, staff],
    [staff, member],
  ].entries()) {
    app.get(`/any/${order}/:org`, { preHandler: anyOf(...guards) }, page)
    app.get(`/dispatch/${order}/:org`, dispatch(...guards.map(each => each.handle(page))))
  }
  app.get(
    '/guest/:org',
    dispatch(member.handle(page), () => 'a guest'),
  )
  for (const url of ['/any/0/acme', '/any/1/acme', '/dispatch/0/acme', '/dispatch/1/acme']) {
    t.strictSame(
      [outcome(await get('root', url)), outcome(await get('eve', url))],
      [
        [200, 'let in'],
        [404, 'AUTH_NOT_FOUND'],
      ],
      url,
    )
  }
  t.equal((await get('eve', '/guest/acme')).body, 'a guest')
})

t.test('a later permit or and judges the row, with 403 and 401', async t => {
  const { app, member, owner, get } = await tenants(t)
  const isOwner = (...args) => args.at(-1).role === 'owner'
  const guards = { permit: owner, slow: member.permit(async (...args) => isOwner(...args)), and: member.and(isOwner) }
  for (const [name, each] of Object.entries(guards))
    app.get(
      `/${name}/:org`,
      each.handle((request, reply, membership) => membership),
    )
  for (const name of Object.keys(guards)) {
    t.strictSame((await get('ann', `/${name}/acme`)).json(), row('ann', 'acme', 'owner'), name)
    t.equal((await get('bob', `/${name}/acme`)).statusCode, name === 'and' ? 401 : 403, name)
  }
})

t.test('named and recent keep the value', async t => {
  const { app, asked, member, get } = await tenants(t)
  app.get(
    '/:org',
    { preHandler: member },
    member
      .named('member')
      .recent('10m')
      .handle((request, reply, membership) => membership),
  )
  t.strictSame([(await get('bob', '/acme')).json(), asked.length], [row('bob', 'acme', 'member'), 1])
})

t.test('a second load gets the first row, and each guard keeps its own', async t => {
  const { app, member, get } = await tenants(t)
  const notes = [{ org: 'acme' }, { org: 'zeta' }]
  const note = member.load(
    async (auth, { params }, membership) => notes[params.id].org === membership.org && notes[params.id],
  )
  app.get(
    '/:org/:id',
    note.handle((request, reply, found) => [found, note.loaded(request), member.loaded(request)]),
  )
  t.strictSame((await get('bob', '/acme/0')).json(), [notes[0], notes[0], row('bob', 'acme', 'member')])
  t.equal((await get('bob', '/acme/1')).statusCode, 403)
})

t.test('dispatch gives each handler the row of its own guard, from one query', async t => {
  const { app, asked, member, owner, get } = await tenants(t)
  app.get(
    '/:org',
    dispatch(
      owner
        .load((auth, request, membership) => `billing of ${membership.org}`)
        .handle((request, reply, billing) => billing),
      member.handle((request, reply, membership) => `a ${membership.role}`),
      (request, reply, value) => `a guest with ${value}`,
    ),
  )
  const bodies = []
  for (const user of ['ann', 'bob', 'eve']) bodies.push((await get(user, '/acme')).body)
  t.strictSame([bodies, asked.length], [['billing of acme', 'a member', 'a guest with undefined'], 3])
})

t.test(
  'loaded throws for a stronger guard that would refuse, for a loader that has not run, and for a stranger',
  async t => {
    const { app, member, owner, get } = await tenants(t)
    app.get('/weaker/:org', { preHandler: member }, request => codeOf(() => owner.loaded(request)))
    app.get('/open/:org', request => codeOf(() => member.loaded(request)))
    for (const [user, url] of [
      ['bob', '/weaker/acme'],
      ['bob', '/open/acme'],
      [null, '/open/acme'],
    ]) {
      t.equal((await get(user, url)).body, 'AUTH_INVALID_USE', `${user} ${url}`)
    }
  },
)

t.test('anyOf has no value of its own, and the row of the guard that passed can still be read', async t => {
  const { app, member, get } = await tenants(t)
  const either = anyOf(
    member,
    loggedIn.permit(auth => auth.username === 'root'),
  )
  app.get(
    '/:org',
    either.handle((request, reply, value) => ({
      given: value ?? null,
      own: codeOf(() => either.loaded(request)),
      role: member.allows(request) ? member.loaded(request).role : null,
    })),
  )
  t.strictSame((await get('bob', '/acme')).json(), { given: null, own: 'AUTH_INVALID_USE', role: 'member' })
  t.strictSame((await get('root', '/acme')).json(), { given: null, own: 'AUTH_INVALID_USE', role: null })
})

t.test('one loader on anyOf serves sessions and API keys', async t => {
  const { app, find, get } = await tenants(t)
  await app.register(customAuth, {
    authenticate: ({ headers }) => (headers['x-key'] ? { keyFor: headers['x-key'] } : null),
  })
  const seat = anyOf(
    loggedIn,
    guard(auth => 'keyFor' in auth),
  ).load((auth, { params }) =>
    'keyFor' in auth ? auth.keyFor === params.org && { role: 'robot' } : find(auth.username, params.org),
  )
  app.get(
    '/:org',
    seat.handle((request, reply, { role }) => role),
  )
  const withKey = url => app.inject({ url, headers: { 'x-key': 'acme' } })
  t.strictSame(
    [(await get('bob', '/acme')).body, (await withKey('/acme')).body, (await withKey('/zeta')).statusCode],
    ['member', 'robot', 403],
  )
})

t.test('the row goes into neither request.auth nor the session', async t => {
  const { app, member, get } = await tenants(t)
  app.get(
    '/:org',
    member.handle(request => {
      request.session.data.seen = true
      return Reflect.ownKeys(request.auth).map(String).sort()
    }),
  )
  t.strictSame((await get('bob', '/acme')).json(), ['seen', 'username'])
  t.strictSame({ ...(await app.sessions.list('bob'))[0].data }, { username: 'bob', seen: true })
})

t.test('it counts as a guard for denyByDefault, and its refusal is audited under its name', async t => {
  const first = createApp(t),
    events = [],
    note = ({ type, guard, user }) => type === 'refused' && events.push([guard, user])
  await first.register(denyByDefault, {})
  const { app, member, get } = await tenants(t, first)
  app.get(
    '/orgs/:org',
    member.named('member').handle(() => 'private'),
  )
  subscribe('fastify-auth-suite', note)
  try {
    await get('eve', '/orgs/acme')
  } finally {
    unsubscribe('fastify-auth-suite', note)
  }
  t.strictSame(
    [events, app.routeAccess().find(route => route.url === '/orgs/:org').guards],
    [[['member', 'eve']], ['member']],
  )
})

t.test('load refuses at once what is no function, and a wrong option', async t => {
  for (const wrong of [undefined, 'membership', Promise.resolve({})])
    t.match(String(codeOf(() => loggedIn.load(wrong))), /^AUTH_INVALID_/)
  for (const wrong of [{ otherwise: 200 }, { otherwise: '404' }, { status: 404 }, 404])
    t.equal(
      codeOf(() => loggedIn.load(() => 'row', wrong)),
      'AUTH_INVALID_OPTION',
    )
})

t.test('a loader that nobody waits for cannot end the process', async t => {
  const { app, get } = await tenants(t)
  const failing = loggedIn.load(() => tick().then(() => Promise.reject(new Error('no database'))))
  app.get('/:method', request => codeOf(() => failing[request.params.method](request)))
  for (const method of ['require', 'allows', 'loaded'])
    t.equal((await get('ann', `/${method}`)).body, 'AUTH_INVALID_USE')
  await tick()
})

t.test('a guard with no value passes none, not even that of a guard that it was made of or tried after', async t => {
  const { app, member, get } = await tenants(t)
  const count = (...args) => String(args.length)
  const lost = member.permit(() => false)
  app.get('/plain/:org', loggedIn.handle(count))
  app.get('/one/:org', anyOf(member).handle(count))
  app.get('/after/:org', dispatch(lost.handle(count), loggedIn.handle(count)))
  app.get(
    '/loader/:org',
    dispatch(
      lost.handle(count),
      anyOf(member)
        .load(count)
        .handle((_request, _reply, value) => value),
    ),
  )
  for (const path of ['plain', 'one', 'after', 'loader']) t.equal((await get('bob', `/${path}/acme`)).body, '2', path)
})

t.test('a login that is too old wins over a 404', async t => {
  const { app, get } = await tenants(t)
  const hidden = loggedIn.load(() => undefined, { otherwise: 404 })
  app.get(
    '/',
    { onRequest: () => new Promise(resolve => setTimeout(resolve, 5)) },
    anyOf(hidden, loggedIn.recent('1ms')).handle(() => 'in'),
  )
  t.strictSame(outcome(await get('ann', '/')), [401, 'AUTH_LOGIN_TOO_OLD'])
})
