import { deepStrictEqual, equal, ok } from 'node:assert'
import fc from 'fast-check'
import t from 'tap'
import { cookieOf, latch, MINUTE, sessionApp } from '../../support/app.js'

// Requests begin (and load) and finish (and write) in any order, each with any cookie ever issued. The model is a map
// from each cookie that still works to its data, and its idle deadline.

const pick = fc.nat(20)
const action = fc.oneof(
  { weight: 3, arbitrary: fc.record({ kind: fc.constant('set'), field: fc.constantFrom('a', 'b', 'c') }) },
  { weight: 2, arbitrary: fc.constant({ kind: 'increment' }) },
  fc.record({ kind: fc.constant('login'), username: fc.constantFrom('one', 'two') }),
  fc.constantFrom({ kind: 'logout' }, { kind: 'regenerate' }, { kind: 'confirm' }, { kind: 'read' }),
)
const step = fc.oneof(
  { weight: 5, arbitrary: fc.record({ begin: pick, action }) },
  { weight: 4, arbitrary: fc.record({ finish: pick }) },
  { weight: 1, arbitrary: fc.record({ wait: fc.constantFrom(2, 8, 16, 30) }) },
)

const HANDLERS = {
  set: ({ auth }, { field, value }) => void (auth[field] = value),
  increment: ({ session }) => session.update(data => void (data.count = (data.count ?? 0) + 1)),
  login: ({ session }, { username }) => session.login({ username }),
  logout: ({ session }) => session.destroy(),
  regenerate: ({ session }) => session.regenerate(),
  confirm: ({ session }) => (session.data.username ? session.confirm() : session.regenerate()),
  read: () => {},
}

function applied(data, { kind, field, value, username }) {
  if (kind === 'set') return { ...data, [field]: value }
  if (kind === 'increment') return { ...data, count: (data.count ?? 0) + 1 }
  if (kind === 'login') return (data.username ?? username) === username ? { ...data, username } : { username }
  return data
}

/** Makes the test's cookies travel in the session's header, there and back. */
function throughHeader(app) {
  app.addHook('onRequest', async ({ headers }) => void (headers['session-token'] = headers.cookie?.slice(4) ?? 'none'))
  // No hook can read the header, so it is copied once the response has arrived.
  const { inject } = app
  app.inject = async options => {
    const response = await inject.call(app, options)
    const { 'set-cookie': cookie, 'session-token': token } = response.headers
    equal(cookie, undefined)
    if (token !== undefined) response.headers['set-cookie'] = `sid=${token}`
    return response
  }
}

async function play(t, options, steps, seen) {
  let banned
  const toAuth = options.toAuth && (async data => data.username !== banned && data)
  const { app, start, hold, read, now } = await sessionApp(t, { ...options, toAuth })
  const model = new Map()
  const cookies = []
  const pending = []
  const live = cookie => (model.get(cookie)?.until > now() ? model.get(cookie) : undefined)
  function issue(cookie, data) {
    if (!cookies.includes(cookie)) cookies.unshift(cookie)
    model.set(cookie, { data, until: now() + 30 * MINUTE })
  }

  /** A visitor's login, or the second click of a login that has just happened. */
  const mayLogInAnew = ({ kind, username }, loaded, cookie) =>
    (kind === 'login' || (kind === 'confirm' && (username = loaded.username))) &&
    (loaded.username === undefined ||
      cookies.some(other => other.split('.')[0] === cookie.split('.')[0] && live(other)?.data.username === username))

  async function finish({ release, cookie, action, loaded }) {
    const current = live(cookie)
    const response = await release()
    const issued = cookieOf(response)
    if (action.kind === 'logout') {
      if (current) equal(response.statusCode, 200)
      const sameSession = cookies.filter(other => other.split('.')[0] === cookie.split('.')[0])
      if (loaded && response.statusCode === 200) for (const other of sameSession) model.delete(other)
    } else if (current) {
      seen.written++
      equal(response.statusCode, 200)
      const rotates = ['login', 'regenerate', 'confirm'].includes(action.kind)
      equal(rotates, (issued ?? cookie) !== cookie)
      model.delete(cookie)
      issue(issued ?? cookie, applied(current.data, action))
    } else if (loaded && !mayLogInAnew(action, loaded, cookie)) {
      seen.dropped++
      equal(issued, undefined)
    } else if (issued) {
      ok(!cookies.includes(issued))
      issue(issued, applied(loaded ?? {}, action))
    }
  }

  for (const fields of [{ username: 'one' }, { a: -1 }]) issue(await start(fields), fields)
  for (const [value, step] of [...steps, ...Array(8).fill({ finish: 0 })].entries()) {
    if (step.action) {
      const cookie = cookies[step.begin % Math.min(cookies.length, step.begin < 15 ? 2 : Infinity)]
      const action = { ...step.action, value }
      pending.push({
        cookie,
        action,
        loaded: live(cookie)?.data,
        release: await hold(cookie, request => HANDLERS[action.kind](request, action)),
      })
    } else if (step.wait) now.advance(step.wait * MINUTE)
    else if (pending.length > 0) await finish(pending.splice(step.finish % pending.length, 1)[0])
    // Now and then, toAuth refuses one user for as long as it takes to try each cookie. That must end their sessions.
    banned = toAuth && value % 13 === 12 ? 'one' : undefined
    if (banned) for (const cookie of cookies) if (live(cookie)?.data.username === banned) model.delete(cookie)
    for (const cookie of cookies) deepStrictEqual(await read(cookie, { url: '/passive' }), live(cookie)?.data ?? {})
    banned = undefined
  }
  await Promise.all(pending.map(({ release }) => release()))
  await app.close()
}

for (const [name, seed, options] of [
  ['memory store', 4, {}],
  ['slow store', 3, { slow: true }],
  [
    'toAuth, and a cookie that is not persistent',
    5,
    { slow: true, toAuth: true, cookie: { name: 'sid', persistent: false } },
  ],
  ['toAuth, in a header', 6, { toAuth: true, header: 'session-token', before: throughHeader }],
]) {
  t.test(`no acknowledged write is lost, and no ended session returns (${name})`, async t => {
    const seen = { written: 0, dropped: 0 }
    const property = fc.asyncProperty(fc.array(step, { minLength: 15, maxLength: 40 }), steps =>
      play(t, options, steps, seen),
    )
    await t.resolves(fc.assert(property, { seed, numRuns: 60 }))
    t.ok(seen.written > 100 && seen.dropped > 30, `both kinds of case came up: ${JSON.stringify(seen)}`)
  })
}

// One browser with a cookie jar. Its requests load, act and respond as three separate steps, in any order, and each
// response's cookie goes into the jar as it arrives. The promises are checked against what the store really holds.

const BROWSER_ACTIONS = {
  login: ({ session }, user) => session.login({ username: user }),
  'login by update': ({ session }, user) => session.update(data => void (data.username = user)),
  'login by assignment': ({ session }, user) => ((session.data.username = user), session.save()),
  save: ({ session }) => ((session.data.saves = (session.data.saves ?? 0) + 1), session.save()),
  regenerate: ({ session }) => session.regenerate(),
  logout: ({ session }) => session.destroy(),
}
const browserStep = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.record({
      begin: fc.constantFrom(...Object.keys(BROWSER_ACTIONS), 'save'),
      user: fc.constantFrom('one', 'one', 'two'),
    }),
  },
  { weight: 6, arbitrary: fc.record({ advance: pick }) },
  fc.constant({ wait: 21 * MINUTE }),
)

async function browse(t, steps, seen) {
  const { app, start, run, read, now, store } = await sessionApp(t, {
    slow: true,
    expiration: '10h',
    maxLifetime: '1d',
  })
  const recordOf = cookie => store.inner.load(cookie.slice(4, 26))
  const opens = async cookie => Object.keys(await read(cookie, { url: '/passive' })).length > 0
  const pending = []
  let jar = await start({ visitor: true })

  async function begin(kind, user) {
    const [acting, responding] = [latch(), latch()]
    const cookie = jar
    const loaded = cookie && (await opens(cookie)) ? recordOf(cookie) : undefined
    let outcome
    const response = run(cookie, async (request, reply) => {
      await acting.wait()
      // Each user's list is changed in place, and must never reach the next user.
      if (kind === 'login by assignment') request.session.data.history?.push(request.session.data.username)
      outcome = await BROWSER_ACTIONS[kind](request, user).then(
        () => 'done',
        error => error.code,
      )
      const { data } = request.session
      if (outcome === 'done' && kind.startsWith('login')) {
        ok(
          (data.history ?? []).every(name => name === user),
          `${user} got ${data.history}`,
        )
        await request.session.update(data => void (data.history ??= [user])).catch(() => {})
      }
      await responding.wait()
      return reply.send()
    }).then(response => response)
    await acting.reached

    async function act() {
      const current = loaded && recordOf(cookie)
      acting.open()
      await Promise.race([responding.reached, response.then(({ body }) => Promise.reject(new Error(body)))])
      if (!loaded || !kind.startsWith('login')) return
      if (current === undefined) {
        seen.afterLogout++
        equal(outcome, 'AUTH_SESSION_ENDED', `${kind} undid a logout`)
      } else if (
        kind === 'login' &&
        current.user === user &&
        current.startedAt === now() &&
        current.retiredHashes.includes(loaded.secretHash)
      ) {
        seen.doubleClicks++
        equal(outcome, 'done', 'a double click failed')
      }
    }
    async function respond() {
      responding.open()
      const issued = cookieOf(await response)
      if (issued === undefined) return
      seen.cookies++
      if (issued !== 'sid=') ok(await opens(issued), `${kind} sent a cookie that opens nothing`)
      jar = issued === 'sid=' ? undefined : issued
    }
    pending.push([act, respond])
  }

  for (const step of [...steps, ...Array(2 * steps.length).fill({ advance: 0 })]) {
    if (step.begin) await begin(step.begin, step.user)
    else if (step.wait) now.advance(step.wait)
    else if (pending.length > 0) {
      const index = step.advance % pending.length
      await pending[index].shift()()
      if (pending[index].length === 0) pending.splice(index, 1)
    }
  }
  await app.close()
}

t.test('in one browser, no late response sends a dead cookie, and no late login undoes a logout', async t => {
  const seen = { cookies: 0, afterLogout: 0, doubleClicks: 0 }
  const property = fc.asyncProperty(fc.array(browserStep, { minLength: 20, maxLength: 40 }), steps =>
    browse(t, steps, seen),
  )
  await t.resolves(fc.assert(property, { seed: 6, numRuns: 150, endOnFailure: true }))
  t.ok(
    seen.cookies > 100 && seen.afterLogout > 10 && seen.doubleClicks > 5,
    `each kind came up: ${JSON.stringify(seen)}`,
  )
})
