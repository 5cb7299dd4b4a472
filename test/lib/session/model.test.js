import { deepStrictEqual, equal, ok } from 'node:assert'
import fc from 'fast-check'
import t from 'tap'
import { cookieOf, MINUTE, sessionApp } from '../../support/app.js'

// Requests begin (and load) and finish (and write) in any order, each with any cookie ever issued. The model is a map
// from each cookie that still works to its data, and its idle deadline.

const pick = fc.nat(20)
const action = fc.oneof(
  { weight: 3, arbitrary: fc.record({ kind: fc.constant('set'), field: fc.constantFrom('a', 'b', 'c') }) },
  { weight: 2, arbitrary: fc.constant({ kind: 'increment' }) },
  fc.record({ kind: fc.constant('login'), username: fc.constantFrom('one', 'two') }),
  fc.constantFrom({ kind: 'logout' }, { kind: 'regenerate' }, { kind: 'read' }),
)
const step = fc.oneof(
  { weight: 5, arbitrary: fc.record({ begin: pick, action }) },
  { weight: 4, arbitrary: fc.record({ finish: pick }) },
  fc.record({ wait: fc.constantFrom(2, 8, 16, 30) }),
)

const HANDLERS = {
  set: ({ auth }, { field, value }) => void (auth[field] = value),
  increment: ({ session }) => session.update(data => void (data.count = (data.count ?? 0) + 1)),
  login: ({ session }, { username }) => session.login({ username }),
  logout: ({ session }) => session.destroy(),
  regenerate: ({ session }) => session.regenerate(),
  read: () => {},
}

function applied(data, { kind, field, value, username }) {
  if (kind === 'set') return { ...data, [field]: value }
  if (kind === 'increment') return { ...data, count: (data.count ?? 0) + 1 }
  if (kind === 'login') return (data.username ?? username) === username ? { ...data, username } : { username }
  return data
}

async function play(t, slow, steps, seen) {
  const { app, start, hold, read, now } = await sessionApp(t, { slow })
  const model = new Map()
  const cookies = []
  const pending = []
  const live = cookie => (model.get(cookie)?.until > now() ? model.get(cookie) : undefined)
  function issue(cookie, data) {
    if (!cookies.includes(cookie)) cookies.unshift(cookie)
    model.set(cookie, { data, until: now() + 30 * MINUTE })
  }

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
      const renews = action.kind === 'login' || action.kind === 'regenerate'
      equal(renews, (issued ?? cookie) !== cookie)
      model.delete(cookie)
      issue(issued ?? cookie, applied(current.data, action))
    } else if (loaded && !(action.kind === 'login' && loaded.username === undefined)) {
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
    for (const cookie of cookies) deepStrictEqual(await read(cookie, { url: '/passive' }), live(cookie)?.data ?? {})
  }
  await Promise.all(pending.map(({ release }) => release()))
  await app.close()
}

for (const slow of [false, true]) {
  t.test(`no acknowledged write is lost, and no ended session returns (${slow ? 'slow' : 'memory'} store)`, async t => {
    const seen = { written: 0, dropped: 0 }
    const property = fc.asyncProperty(fc.array(step, { minLength: 15, maxLength: 40 }), steps =>
      play(t, slow, steps, seen),
    )
    await t.resolves(fc.assert(property, { seed: slow ? 3 : 4, numRuns: 60 }))
    t.ok(seen.written > 100 && seen.dropped > 30, `both kinds of case came up: ${JSON.stringify(seen)}`)
  })
}
