import { loginRedirect } from 'fastify-auth-suite'
import t from 'tap'
import { listen, sessionApp } from '../support/app.js'
import { needsChromium, startBrowser } from '../support/browser.js'

const WORKERS = {
  'as it is': 'fetch(event.request)',
  'with options': "fetch(event.request, { cache: 'no-cache' })",
  'as a new request': "fetch(event.request.url, { headers: event.request.headers, redirect: 'manual' })",
}

t.test('a navigation that a service worker passes on reaches the login page', needsChromium(), async t => {
  const { app } = await sessionApp(t, { before: app => app.register(loginRedirect, { to: '/login' }) })
  app.get('/login', (_request, reply) => reply.type('text/html').send('<h1>Log in</h1>'))
  app.get('/worker.js', ({ query }, reply) =>
    reply.type('text/javascript').send(`onfetch = event => event.respondWith(${WORKERS[query.way]})`),
  )
  const [url, browser] = [await listen(app), await startBrowser(t)]
  for (const way of Object.keys(WORKERS)) {
    const page = await browser.newPage()
    await page.goto(`${url}/login`)
    await page.evaluate(
      `navigator.serviceWorker.register('/worker.js?way=${way}').then(() => navigator.serviceWorker.ready).then(() => {})`,
    )
    const response = await page.goto(`${url}/me`)
    t.strictSame([response.fromServiceWorker(), page.url()], [true, `${url}/login?next=%2Fme`], way)
    t.equal(
      await page.evaluate("fetch('/me').then(response => response.status)"),
      401,
      "the page's own fetch keeps its 401",
    )
  }
})
