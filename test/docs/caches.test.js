import t from 'tap'
import { loggedIn, MINUTE, messagesOf, sessionApp, setCookies } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

t.test("the manual's cache keeps public pages, and never a member's page or cookie, even under a race", async t => {
  let renders = 0
  const { app, start, now } = await sessionApp(t, {
    slow: true,
    before: app => runBlock('docs/caches.md', 'pages.get', { app }),
    setUp: app => app.get('/news', () => `news ${++renders}`).get('/home', request => `${loggedIn.allows(request)}`),
  })
  const member = { cookie: await start({ username: 'member' }) }
  now.advance(2 * MINUTE)
  await app.inject({ url: '/news', headers: member })
  const ask = (url, n) => app.inject({ url, headers: n % 2 === 0 ? member : {} })
  const race = url => Promise.all(Array.from({ length: 6 }, (_, n) => ask(url, n)))
  for (let round = 0; round < 2; round++) {
    t.strictSame(
      (await race('/me')).map(each => each.statusCode),
      [200, 401, 200, 401, 200, 401],
    )
    t.strictSame(
      (await race('/home')).map(each => each.body),
      ['true', 'false', 'true', 'false', 'true', 'false'],
    )
    t.strictSame((await race('/news')).flatMap(setCookies), [])
  }
  t.strictSame([renders, await messagesOf(app)], [1, []])
})
