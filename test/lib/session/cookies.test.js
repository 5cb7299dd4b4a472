import t from 'tap'
import { cookieOf, sessionApp, setCookies } from '../../support/app.js'

const unknown = letter => `sid=${letter.repeat(22)}.${'b'.repeat(43)}`

t.test('a stale cookie of the same name, before or after the live one, does no harm', async t => {
  const { start, run, read } = await sessionApp(t, { slow: true })
  const straggler = await start({ cart: [] })
  const live = cookieOf(await run(straggler, request => request.session.login({ username: 'member' })))
  for (const stale of [straggler, unknown('a'), 'sid=junk; sid=; sid=1; sid=2; sid=3']) {
    for (const header of [`${stale}; ${live}`, `${live}; ${stale}`]) {
      await run(header, request => void (request.auth.header = header))
      t.strictSame(await read(live), { cart: [], username: 'member', header })
    }
  }
})

t.test('other cookies do not get in the way', async t => {
  const { start, read } = await sessionApp(t)
  const live = await start({ username: 'member' })
  for (const other of [
    'a=%E0%A4%A',
    'flag',
    '=x',
    'json={"a":"b,c"}',
    'open="quote',
    'é=ü',
    '__proto__=1',
    'xsid=1',
    'sid',
    ';;',
    `big=${'x'.repeat(8000)}`,
  ]) {
    for (const header of [`${other}; ${live}`, `${live};${other}`])
      t.equal((await read(header)).username, 'member', other.slice(0, 20))
  }
  for (const header of [`x${live}`, `other=${live}`, live.replace('sid', 'SID')]) t.strictSame(await read(header), {})
})

t.test('a malformed or huge cookie is no session, with no store call', async t => {
  const { run, store } = await sessionApp(t)
  for (const value of [
    '',
    'a.b',
    '%00',
    `${'a'.repeat(22)}.${'b'.repeat(44)}`,
    `${'/'.repeat(22)}.${'b'.repeat(43)}`,
    'x'.repeat(100_000),
  ]) {
    const response = await run(`sid=${value}`, request => request.auth)
    t.same([response.body, setCookies(response)], ['{}', []])
  }
  t.same(store.calls, [])
})

t.test('up to four are tried', async t => {
  const { start, read, store } = await sessionApp(t)
  const live = await start({ username: 'member' })
  t.equal((await read([...[...'abc'].map(unknown), live].join('; '))).username, 'member')
  store.calls.length = 0
  await read([...'abcdefgh'].map(unknown).join('; '))
  t.equal(store.calls.length, 4)
})
