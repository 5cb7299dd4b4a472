import { randomUUID } from 'node:crypto'
import t from 'tap'
import { db, holdNext, loginApp, replace } from './login-app.js'

const { visitor, user } = await loginApp(t)

/** A new organisation with an owner, a member, and a note of each. */
async function team(name = 'Team') {
  const [owner, member] = [await user('owner'), await user()]
  const path = (await owner('/orgs', { name })).headers.location
  await owner(`${path}/members`, { username: member.username, role: 'member' })
  for (const send of [owner, member]) await send(`${path}/notes`, { text: `From ${send.username}` })
  const org = { id: path.split('/')[2] }
  const [ownersNote, membersNote] = (await db.listNotes(org)).map(({ id }) => `/notes/${id}/delete`)
  const roles = async () => (await db.listMembers(org)).map(({ role }) => role).sort()
  return { owner, member, path, ownersNote, membersNote, roles, notes: async () => (await db.listNotes(org)).length }
}

const routesOf = ({ member: { username }, membersNote }) => [
  [''],
  ['/notes', { text: 'New' }],
  [membersNote, {}],
  ['/members', { username, role: 'owner' }],
  ['/members/remove', { username }],
  ['/leave', {}],
]

t.test('to an outsider, an admin or a stranger, an organisation looks like one that does not exist', async t => {
  const made = await team()
  for (const [send, status] of [
    [await user(), 404],
    [await user('admin'), 404],
    [visitor(), 401],
  ]) {
    for (const [route, form] of routesOf(made)) {
      const [real, missing] = [await send(made.path + route, form), await send(`/orgs/${randomUUID()}${route}`, form)]
      t.strictSame([real.status, missing.status, real.text], [status, status, missing.text])
    }
    t.equal(await send.status('/orgs/__proto__'), status)
  }
  t.strictSame([await made.roles(), await made.notes()], [['member', 'owner'], 2])
})

t.test("a name that is in use is not refused, and opens nothing of the other organisation's", async t => {
  const [first, second] = [await team('Same'), await team('Same')]
  t.strictSame([await second.owner.status(second.path), await second.owner.status(first.path)], [200, 404])
  t.notMatch((await second.owner('/')).text, first.path)
})

t.test('each request asks for its membership once', async t => {
  const made = await team()
  let queries = 0
  replace(t, 'findMembership', (real, ...args) => (queries++, real(...args)))
  const results = []
  for (const [route, form] of routesOf(made)) {
    queries = 0
    results.push(`${await made.owner.status(made.path + route, form)} after ${queries}`)
  }
  t.strictSame(results, ['200 after 1', ...Array(4).fill('303 after 1'), '409 after 1'])
})

t.test('only an owner manages the members', async t => {
  const { owner, member, path, roles } = await team()
  t.equal(await member.status(`${path}/members`, { username: member.username, role: 'owner' }), 403)
  t.equal(await member.status(`${path}/members/remove`, { username: owner.username }), 403)
  t.notMatch((await member(path)).text, '/members')
  t.strictSame(await roles(), ['member', 'owner'])
  await owner(`${path}/members/remove`, { username: member.username })
  t.strictSame([await roles(), await member.status(path)], [['owner'], 404])
})

t.test("a member deletes their own notes, and an owner anyone's", async t => {
  const { owner, member, path, ownersNote, membersNote, notes } = await team()
  t.strictSame([await member.status(path + ownersNote, {}), await notes()], [403, 2])
  t.strictSame([await member.status(path + membersNote, {}), await owner.status(path + membersNote, {})], [303, 404])
  const other = await team()
  t.strictSame([await other.owner.status(other.path + other.membersNote, {}), await other.notes()], [303, 1])
})

t.test("the id of another organisation's note finds nothing, even for an owner", async t => {
  const [mine, theirs] = [await team(), await team()]
  t.strictSame([await mine.owner.status(mine.path + theirs.membersNote, {}), await theirs.notes()], [404, 2])
})

t.test('the last owner cannot leave, be removed or step down until there is another', async t => {
  const { owner, member, path, roles } = await team()
  const form = { username: owner.username, role: 'member' }
  for (const route of ['/leave', '/members/remove', '/members']) {
    t.match(await owner(path + route, form), { status: 409, text: 'needs an owner' }, route)
  }
  await owner(`${path}/members`, { username: member.username, role: 'owner' })
  t.strictSame([await owner.status(`${path}/leave`, {}), await roles()], [303, ['owner']])
})

for (const [route, status] of Object.entries({ '/leave': 409, '/members/remove': 403, '/members': 403 })) {
  t.test(`two owners who post to ${route} at once leave one owner`, async t => {
    const { owner, member, path, roles } = await team()
    await owner(`${path}/members`, { username: member.username, role: 'owner' })
    const gate = holdNext(t, 'setRole')
    const late = owner.status(path + route, { username: member.username, role: 'member' })
    await gate.reached
    t.equal(await member.status(path + route, { username: owner.username, role: 'member' }), 303)
    gate.open()
    t.strictSame([await late, (await roles()).filter(role => role === 'owner')], [status, ['owner']])
  })
}

t.test('an owner who is removed while their request runs cannot put themselves back', async t => {
  const { owner, member, path } = await team()
  await owner(`${path}/members`, { username: member.username, role: 'owner' })
  const gate = holdNext(t, 'setRole')
  const late = owner.status(`${path}/members`, { username: owner.username, role: 'owner' })
  await gate.reached
  await member(`${path}/members/remove`, { username: owner.username })
  gate.open()
  t.strictSame([await late, await owner.status(path)], [403, 404])
})

t.test('an empty, missing or very long field, an unknown role and an unknown user are a 400', async t => {
  const { owner, member, path, roles, notes } = await team()
  for (const [url, form] of [
    ...[{}, { name: ' ' }, { name: 'a'.repeat(61) }].map(form => ['/orgs', form]),
    ...[{}, { text: '' }, { text: 'a'.repeat(501) }].map(form => [`${path}/notes`, form]),
    [`${path}/members`, { username: member.username }],
    [`${path}/members`, { username: member.username, role: 'admin' }],
    [`${path}/members`, { username: 'constructor', role: 'owner' }],
  ]) {
    t.equal(await owner.status(url, form), 400, JSON.stringify(form).slice(0, 50))
  }
  t.strictSame([await roles(), await notes()], [['member', 'owner'], 2])
})

t.test("users' text stays text on every page", async t => {
  const text = `"'></title><i>&amp;`
  const { owner, path } = await team(text)
  await owner(`${path}/notes`, { text })
  const pages = [await owner('/'), await owner(path), await owner(`${path}/members`, { username: text, role: 'owner' })]
  for (const page of pages) {
    t.match(page.text, '&#34;&#39;&#62;&#60;/title&#62;&#60;i&#62;&#38;amp;')
    t.notMatch(page.text, '<i>')
  }
})
