import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { loginRedirect } from 'fastify-auth-suite'
import t from 'tap'
import { listen, loggedIn, MINUTE, sessionApp } from '../support/app.js'
import { needsChromium, startBrowser } from '../support/browser.js'
import { runBlock } from '../support/markdown.js'
import { ROOT } from '../support/processes.js'

const PAGE = `<script src="/htmx.js"></script><h1>Notes</h1><div id="out"></div>
  <button hx-get="/fragment" hx-target="#out">Load</button>
  <button hx-post="/sensitive" hx-target="#out">Delete</button>`

async function site(t, release = 'htmx2') {
  const html = text => (_request, reply) => reply.type('text/html').send(text)
  async function setUp(app) {
    await app.register(loginRedirect, { to: '/login' })
    await runBlock('docs/recipes.md', 'hx-redirect', { app })
    app.addContentTypeParser('*', (_request, _body, done) => done(null))
    app.get('/htmx.js', () => readFileSync(join(ROOT, 'node_modules', release, 'dist/htmx.min.js'), 'utf8'))
    app.get('/login', html('<h1>Log in</h1>'))
    app.get('/enter', (request, reply) =>
      request.session.login({ username: 'member' }).then(() => reply.redirect('/notes?page=2')),
    )
    app.get('/notes', { preHandler: loggedIn }, html(PAGE))
    app.get('/fragment', { preHandler: loggedIn }, html('A note'))
    app.post('/sensitive', { preHandler: loggedIn.recent('10m') }, html('Deleted'))
    app.post('/wrong', () => Promise.reject(Object.assign(new Error('Wrong password'), { statusCode: 401 })))
  }
  return sessionApp(t, { setUp, cookie: { name: 'sid', secure: false } })
}

t.test('the way back is always a path on this site, and only our refusals of htmx lead to the login', async t => {
  const { app } = await site(t)
  const redirectOf = async (url, headers, method) => (await app.inject({ method, url, headers })).headers['hx-redirect']
  for (const page of [undefined, 'junk', 'https://app.example//other.example', 'javascript:alert(1)'])
    t.equal(
      await redirectOf('/fragment', { 'hx-request': 'true', ...(page && { 'hx-current-url': page }) }),
      '/login?next=%2F',
    )
  t.strictSame(
    [await redirectOf('/fragment', {}), await redirectOf('/wrong', { 'hx-request': 'true' }, 'POST')],
    [undefined, undefined],
  )
})

t.test('in a browser', needsChromium(), async t => {
  const browser = await startBrowser(t)
  for (const release of ['htmx2', 'htmx.org']) {
    await t.test(`a refused fragment takes the whole page to the login, with ${release}`, async t => {
      const { app, now } = await site(t, release)
      const [url, page] = [await listen(app), await browser.newPage()]
      const back = `${url}/login?next=%2Fnotes%3Fpage%3D2`
      async function leave(...names) {
        // The clicks are made in one task, so that their requests overlap.
        await page.evaluate(
          names =>
            globalThis.document
              .querySelectorAll('button')
              .forEach(each => names.includes(each.textContent) && each.click()),
          names,
        )
        await page.getByRole('heading', { name: 'Log in' }).waitFor()
        return page.url()
      }
      await page.goto(`${url}/enter`)
      await page.getByText('Load').click()
      await page.getByText('A note').waitFor()
      now.advance(11 * MINUTE)
      t.equal(await leave('Delete'), `${back}&confirm=1`)

      for (const clicks of [['Load'], ['Load', 'Delete']]) {
        await page.goto(`${url}/enter`)
        await app.sessions.revokeAll('member')
        t.equal(await leave(...clicks), back)
        t.strictSame(await page.locator('h1').allTextContents(), ['Log in'])
      }
    })
  }
})
