import cors from '@fastify/cors'
import { session } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, listen, loggedIn } from '../support/app.js'
import { heading, logIn, needsChromium, press, startBrowser } from '../support/browser.js'
import { startExample } from '../support/processes.js'

async function servePage(t, markup) {
  const app = createApp(t)
  app.get('/', (_request, reply) => reply.type('text/html').send(markup))
  return listen(app)
}

t.test('in Chromium', needsChromium(), async t => {
  const browser = await startBrowser(t)
  const { url } = await startExample(t, 'login')
  const newPage = async options => (await browser.newContext(options)).newPage()
  const page = await newPage()

  t.test('a guarded page leads to login and back, and script cannot read the cookie', async t => {
    await page.goto(`${url}/sessions?tab=2`)
    t.equal(await heading(page), 'Log in')
    await logIn(page, 'wrong')
    t.equal(await page.getByRole('alert').textContent(), 'Wrong username or password.')
    await logIn(page)
    t.strictSame([page.url(), await heading(page)], [`${url}/sessions?tab=2`, 'Your sessions'])
    t.strictSame([(await page.context().cookies()).length, await page.evaluate('document.cookie')], [1, ''])
  })

  t.test('a form on another origin cannot post', async t => {
    // Another port of one host is the same site, so SameSite=Lax does not hold the cookie back.
    await page.goto(await servePage(t, `<form method="post" action="${url}/logout"><button>Win</button></form>`))
    await press(page, 'Win')
    t.equal(await heading(page), 'Error 403')
    await page.goto(url)
    t.equal(await heading(page), 'Your organisations')
  })

  t.test('ending the other sessions logs out a second browser', async t => {
    const second = await newPage()
    await second.goto(`${url}/sessions`)
    await logIn(second)
    await page.goto(`${url}/sessions`)
    t.equal(await page.locator('li').count(), 2)
    await press(page, 'End all other sessions')
    t.equal(await page.locator('li').count(), 1)
    await second.reload()
    t.equal(await heading(second), 'Log in')
  })

  t.test('logout removes the cookie, and the back button does not undo it', async t => {
    await press(page, 'Log out')
    t.strictSame(await page.context().cookies(), [])
    await page.goBack()
    t.equal(await heading(page), 'Log in')
  })

  t.test('the default __Host- cookie is accepted, and a trusted front end keeps its session', async t => {
    const [origin, stranger] = [await servePage(t, 'front end'), await servePage(t, 'stranger')]
    const api = createApp(t)
    await api.register(cors, { origin: [origin, stranger], credentials: true })
    await api.register(session, { identify: data => data.username, csrf: { trustedOrigins: [origin] } })
    api.post('/login', request => request.session.login(request.body))
    api.post('/me', { preHandler: loggedIn }, request => request.auth.username)
    api.post('/logout', request => request.session.destroy())
    const base = await listen(api)
    const front = await newPage()
    const init = {
      method: 'POST',
      credentials: 'include',
      headers: { 'content-type': 'application/json' },
      body: '{"username":"member"}',
    }
    const post = path => front.evaluate(args => fetch(...args).then(response => response.text()), [base + path, init])
    await front.goto(origin)
    await post('/login')
    t.match(await front.context().cookies(), [{ name: /^__Host-/, secure: true, httpOnly: true, sameSite: 'Lax' }])
    t.equal(await post('/me'), 'member')
    await front.goto(stranger)
    t.match(await post('/me'), /AUTH_CROSS_SITE/)
    await front.goto(origin)
    await post('/logout')
    t.strictSame(await front.context().cookies(), [])
  })
})
