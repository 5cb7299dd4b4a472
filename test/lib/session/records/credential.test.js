import t from 'tap'
import { cookieOf, sessionApp, setCookies } from '../../../support/app.js'

t.test('no random bytes are handed out twice', async t => {
  const { start } = await sessionApp(t)
  const cookies = await Promise.all(Array.from({ length: 300 }, () => start({ seen: true })))
  const pieces = cookies.flatMap(cookie =>
    cookie
      .slice(4)
      .split('.')
      .flatMap(part => Buffer.from(part, 'base64url').toString('hex').match(/.{16}/g)),
  )
  t.strictSame([pieces.length, new Set(pieces).size], [1800, 1800])
})

const unknown = letter => `sid=${letter.repeat(22)}.${'b'.repeat(43)}`

t.test('a stale cookie of the same name, before or after the live one, does no harm', async t => {
  const { start, run, read } = await sessionApp(t, { slow: true })
  const retired = await start({ cart: [] })
  const live = cookieOf(await run(retired, request => request.session.login({ username: 'member' })))
  for (const stale of [retired, unknown('a'), 'sid=junk; sid=; sid=1; sid=2; sid=3']) {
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
    t.strictSame([response.body, setCookies(response)], ['{}', []])
  }
  t.strictSame(store.calls, [])
})

t.test('up to four cookies of one name are tried', async t => {
  const { start, read, store } = await sessionApp(t)
  const live = await start({ username: 'member' })
  t.equal((await read([...[...'abc'].map(unknown), live].join('; '))).username, 'member')
  store.calls.length = 0
  await read([...'abcdefgh'].map(unknown).join('; '))
  t.equal(store.calls.length, 4)
})
