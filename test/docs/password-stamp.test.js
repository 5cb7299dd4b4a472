import { hashPassword } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, latch, visitor } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

const hash = await hashPassword('the first one')

/** An app with the manual's blocks. Like pg with a bigint, its database returns the stamp as a string. */
async function site(t) {
  const [app, row] = [createApp(t), { id: 1, hash, stamp: 0 }]
  const db = {
    findUser: async () => ({ ...row, stamp: String(row.stamp) }),
    async setPassword(_id, hash, stamp) {
      await db.beforeWrite?.()
      Object.assign(row, { hash, stamp })
    },
  }
  const { member } = await runBlock('docs/accounts.md', 'toAuth(', { app, db })
  await runBlock('docs/accounts.md', 'db.setPassword', { app, db, member })
  app.get('/me', { preHandler: member }, () => 'in')
  async function logIn() {
    const visit = visitor(app)
    await visit.post('/login', { username: 'member', password: 'the first one' })
    const change = async () => (await visit.post('/password', { password: 'another one' })).statusCode
    return { change, status: async () => (await visit('/me')).statusCode }
  }
  /** Starts a change, and holds it just before the database's write. Returns a function that lets it finish. */
  async function hold({ change }) {
    const gate = latch()
    db.beforeWrite = gate.wait
    const changing = change()
    await gate.reached
    db.beforeWrite = undefined
    return () => (gate.open(), changing)
  }
  return { db, row, logIn, hold }
}

t.test('of two changes that overlap, only the one that is written last keeps its session', async t => {
  // The two changes may well fall in one millisecond.
  const now = Date.now()
  t.capture(Date, 'now', () => now)
  for (const order of [
    [0, 1],
    [1, 0],
  ]) {
    const { logIn, hold } = await site(t)
    const users = [await logIn(), await logIn()]
    const finish = [await hold(users[0]), await hold(users[1])]
    t.strictSame([await users[0].status(), await users[1].status()], [200, 200], 'until the database changes')
    for (const n of order) t.equal(await finish[n](), 200)
    t.strictSame([await users[order[0]].status(), await users[order[1]].status()], [401, 200])
  }
})

t.test("a session outlives its own changes that failed, and not another session's that worked", async t => {
  const { db, logIn } = await site(t)
  const [one, other] = [await logIn(), await logIn()]
  db.beforeWrite = () => Promise.reject(new Error('down'))
  t.strictSame([await one.change(), await one.change(), await one.status()], [500, 500, 200])
  db.beforeWrite = undefined
  t.strictSame([await other.change(), await other.change()], [200, 200])
  t.strictSame([await one.status(), await other.status()], [401, 200])
})

t.test('a stamp that is no number matches no other stamp', async t => {
  const { row, logIn } = await site(t)
  row.stamp = 'one text'
  const { status } = await logIn()
  row.stamp = 'another text'
  t.equal(await status(), 401)
})
