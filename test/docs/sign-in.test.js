import { session } from 'fastify-auth-suite'
import * as oidc from 'openid-client'
import t from 'tap'
import { createApp, loggedIn } from '../support/app.js'
import { needsChromium, startBrowser } from '../support/browser.js'
import { runBlock } from '../support/markdown.js'
import { freePort } from '../support/processes.js'
import { CLIENT, startProvider } from '../support/provider.js'
import { tokenApp } from '../support/tokens.js'

t.test('"Sign in with" a real provider, in Chromium', needsChromium(), async t => {
  const port = await freePort()
  const origin = `http://127.0.0.1:${port}`
  const { issuer, provider } = await startProvider(t, `${origin}/callback`)
  const issued = []
  provider.on('grant.success', context => issued.push(context.body))
  const config = await oidc.discovery(
    new URL(issuer),
    CLIENT.client_id,
    undefined,
    oidc.ClientSecretBasic(CLIENT.client_secret),
    { execute: [oidc.allowInsecureRequests] },
  )

  const app = createApp(t)
  const callbacks = []
  app.addHook(
    'onRequest',
    async ({ method, url, headers }) =>
      void (url.startsWith('/callback') && callbacks.push({ method, url, cookie: headers.cookie })),
  )
  await app.register(session, { identify: data => data.username })
  await runBlock('docs/recipes.md', 'authorizationCodeGrant', { app, config, origin })
  app.get('/page/:name', { preHandler: loggedIn }, request => `${request.auth.username} on ${request.params.name}`)
  await app.listen({ host: '127.0.0.1', port })
  const browser = await startBrowser(t)

  t.test('two tabs each return to their page, though the form_post arrives with no cookie', async t => {
    const context = await browser.newContext()
    const tabs = [await context.newPage(), await context.newPage()]
    await Promise.all(tabs.map((tab, index) => tab.goto(`${origin}/sign-in?next=/page/${index}`)))
    for (const [index, tab] of tabs.entries()) {
      await tab.getByRole('button').click()
      await tab.waitForURL(`${origin}/page/${index}`)
      t.equal(await tab.locator('body').innerText(), `member on ${index}`)
    }
    t.strictSame(
      callbacks.filter(({ method }) => method === 'POST').map(({ cookie }) => cookie),
      [undefined, undefined],
    )
    t.equal((await context.cookies(origin)).length, 1, "only the session's cookie is left")
  })

  t.test('a callback works only in the browser that began it', async t => {
    const { url } = callbacks.find(({ method }) => method === 'GET')
    t.equal((await app.inject(url)).statusCode, 400)
  })

  t.test('discovery finds its keys, and type keeps its ID tokens out', async t => {
    const [{ access_token: access, id_token: id }] = issued
    const options = { jwks: true, issuer, audience: CLIENT.client_id, now: Date.now }
    const [loose, strict] = [await tokenApp(t, options), await tokenApp(t, { ...options, type: 'at+jwt' })]
    t.strictSame(
      [await loose.status(access), await loose.status(id)],
      [200, 200],
      'the audience alone cannot tell them apart',
    )
    t.strictSame([await strict.status(access), await strict.status(id)], [200, 401])
  })
})
