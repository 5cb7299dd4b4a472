import { deepStrictEqual } from 'node:assert'
import fc from 'fast-check'
import t from 'tap'
import { cookieOf, sessionApp, setCookies } from '../../../support/app.js'

const recordOf = (store, cookie) => store.inner.load(cookie.slice(4, 26))

t.test('a class instance keeps its methods, and a push at any depth is saved', async t => {
  class Visitor {
    cart = { items: [] }
    get size() {
      return this.cart.items.length
    }
    add(item) {
      this.cart.items.push(item)
    }
    toJSON() {
      return 'not what is stored'
    }
  }
  const { run, read } = await sessionApp(t, { create: () => new Visitor() })
  const cookie = cookieOf(await run(undefined, request => request.auth.add(new Date(5))))
  await run(cookie, request => request.auth.add('tea'))
  await run(cookie, request => request.session.update(data => data.add('milk')))
  const visitor = await read(cookie)
  t.type(visitor, Visitor)
  t.strictSame([visitor.size, visitor.cart.items], [3, [new Date(5), 'tea', 'milk']])
})

t.test('any storable value comes back as it went in', async t => {
  const { start, read, store } = await sessionApp(t, { maxSize: 1e6 })
  const key = fc.oneof(fc.constantFrom('$', '$$', '$x', 'v', '__proto__', 'constructor', 'toJSON', '0'), fc.string())
  const { value } = fc.letrec(tie => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(null, undefined, true, -0, '\0', '\ud800', '"$', 'Date', 'deleted'),
      fc.double({ noNaN: true, noDefaultInfinity: true }),
      fc.string({ unit: 'binary' }),
      fc.bigInt(),
      fc.date({ noInvalidDate: true }),
      fc.uint8Array(),
      fc.uint8Array().map(bytes => Buffer.from(bytes)),
      fc.array(tie('value'), { maxLength: 3 }),
      fc.array(tie('value'), { maxLength: 3 }).map(items => new Set(items)),
      fc.array(fc.tuple(tie('value'), tie('value')), { maxLength: 3 }).map(pairs => new Map(pairs)),
      fc.array(fc.tuple(key, tie('value')), { maxLength: 3 }).map(Object.fromEntries),
    ),
  }))
  const roundTrips = async value => {
    const cookie = await start({ value, $: value })
    store.calls.length = 0
    deepStrictEqual(await read(cookie), { value, $: value })
    deepStrictEqual(store.calls, ['load'])
  }
  await t.resolves(fc.assert(fc.asyncProperty(value, roundTrips), { seed: 2, numRuns: 500 }))
})

t.test('plain data stays readable JSON, and the record holds no secret', async t => {
  const { start, store } = await sessionApp(t)
  const cookie = await start({ username: 'member', cart: [{ id: 1 }] })
  t.equal(recordOf(store, cookie).data, '{"username":"member","cart":[{"id":1}]}')
  t.notMatch(JSON.stringify(recordOf(store, cookie)), cookie.split('.')[1])
})

t.test('a parsed query can be stored', async t => {
  const { run, read } = await sessionApp(t)
  const cookie = cookieOf(await run(undefined, request => void (request.auth.query = request.query)))
  t.strictSame(await read(cookie), { query: { handler: '0' } })
})

t.test('a value that cannot be stored is refused, naming the field, and the stored session stays', async t => {
  const { start, run, read } = await sessionApp(t)
  const cookie = await start({ kept: true })
  const circular = {}
  circular.self = circular
  class Bag extends Map {}
  for (const [value, message] of [
    [() => {}, /"cart.0" .* a function/],
    [Symbol(), /a symbol/],
    [NaN, /NaN/],
    [{ link: new URL('https://example.com') }, /"cart.0.link" .* an instance of URL/],
    [new Date(NaN), /invalid Date/],
    [new Bag(), /instance of Bag/],
    [new Float32Array(1), /Float32Array/],
    [circular, /circular/],
  ]) {
    const response = await run(cookie, request => void (request.auth.cart = [value]))
    t.match(response.json(), { statusCode: 500, code: 'AUTH_SESSION_UNSTORABLE', message })
  }
  t.strictSame(await read(cookie), { kept: true })
})

t.test('maxSize counts bytes, and the stored session stays', async t => {
  const { start, run, read } = await sessionApp(t)
  const cookie = await start({ text: 'x'.repeat(65_536 - 11) })
  const response = await run(cookie, request => void (request.auth.text = '€'.repeat(22_000)))
  t.match(response.json(), { code: 'AUTH_SESSION_TOO_LARGE', message: /66011 bytes.*65536.*maxSize/ })
  t.equal((await read(cookie)).text.length, 65_525)
})

t.test('a field named __proto__ pollutes nothing, even through a merge or a login', async t => {
  const { start, run, hold, read } = await sessionApp(t)
  const hostile = () => JSON.parse('{"__proto__":{"admin":true},"username":"member"}')
  const cookie = await start({ username: 'member' })
  const merging = await hold(
    cookie,
    ({ auth }) => void Object.defineProperties(auth, Object.getOwnPropertyDescriptors(hostile())),
  )
  await run(cookie, request => void (request.auth.other = 1))
  await merging()
  for (const each of [cookie, cookieOf(await run(undefined, request => request.session.login(hostile())))]) {
    const data = await read(each)
    t.equal(data.admin, undefined)
    t.equal(Object.getPrototypeOf(data), Object.prototype)
    t.strictSame(Object.getOwnPropertyDescriptor(data, '__proto__').value, { admin: true })
  }
  t.equal({}.admin, undefined)
})

t.test('a deleted or undefined field stays so, and a new one gets its default for free', async t => {
  const create = () => ({ trial: true, theme: 'light' })
  const before = await sessionApp(t, { create })
  const cookie = cookieOf(await before.run(undefined, ({ auth }) => void (delete auth.trial, (auth.theme = undefined))))
  const { read, run, hold, store } = await sessionApp(t, {
    store: before.store,
    create: () => ({ added: 0, ...create() }),
  })
  store.calls.length = 0
  deepStrictEqual(await read(cookie), { added: 0, theme: undefined })
  t.equal(store.writes(), 0)

  const unrelated = await hold(cookie, request => void (request.auth.other = true))
  await run(cookie, request => void (request.auth.added = 5))
  await unrelated()
  t.strictSame(await read(cookie), { added: 5, theme: undefined, other: true }, 'a default overwrites no write')
})

t.test('an unreadable record is no session, and is logged without its data', async t => {
  const { app, start, run, store } = await sessionApp(t)
  const damages = [
    { data: '{"card":4111' },
    { data: '[4111]' },
    { data: '{"a":{"$":"4111"}}' },
    { format: 2 },
    { expiresAt: 'never' },
  ]
  for (const damage of damages) {
    const cookie = await start({ username: 'member' })
    store.inner.save({ ...recordOf(store, cookie), ...damage }, 1)
    t.equal((await app.inject({ url: '/me', headers: { cookie } })).statusCode, 401)
    t.match(app.logs.pop(), /^(?!.*"card").*unreadable/)
    t.equal(setCookies(await run(cookie, request => request.session.login({ username: 'member' }))).length, 1)
  }
})

t.test('maxSize stops the encoding, and a session that is already larger still opens', async t => {
  const roomy = await sessionApp(t)
  const cookie = await roomy.start({ text: 'x'.repeat(5000) })
  const { run, read } = await sessionApp(t, { maxSize: 1000, store: roomy.store })
  let reads = 0
  const item = Object.defineProperty({}, 'text', { enumerable: true, get: () => (reads++, 'x'.repeat(100)) })
  const response = await run(undefined, ({ auth }) => void (auth.list = Array(1000).fill(item)))
  t.match(response.json().message, /more than 2000 bytes, over the limit of 1000/)
  t.ok(reads < 100, `${reads} reads`)
  t.strictSame([(await run(cookie)).statusCode, (await read(cookie)).text.length], [200, 5000])
})

t.test('a #private field is not saved', async t => {
  class Visitor {
    #visits = 0
    visit() {
      return (this.shown = ++this.#visits)
    }
  }
  const { run } = await sessionApp(t, { create: () => new Visitor() })
  const cookie = cookieOf(await run(undefined, ({ auth }) => auth.visit()))
  t.strictSame((await run(cookie, ({ auth }) => [auth.shown, auth.visit()])).json(), [1, 1])
})
