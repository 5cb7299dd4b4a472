import formBody from '@fastify/formbody'
import { session } from 'fastify-auth-suite'
import t from 'tap'
import { createApp, listen, loggedIn } from '../support/app.js'
import { needsChromium, startBrowser } from '../support/browser.js'
import { runBlock } from '../support/markdown.js'

t.test("the return from a payment provider keeps the login, beside another tab's write", needsChromium(), async t => {
  const app = createApp(t).register(formBody)
  await app.register(session, { identify: data => data.username })
  await runBlock('docs/recipes.md', 'isPaid', { app, loggedIn, db: { isPaid: async order => order === 'a&b' } })
  app.get('/login', request => request.session.login({ username: 'member' }).then(() => 'in'))
  app.get('/theme', request => (request.session.data.theme = 'dark'))
  app.get('/', request => request.session.data)
  app.get('/provider', (_request, reply) =>
    reply.type('text/html').send(`<form method="post" action="${url}/paid"><button name="order" value="a&amp;b">Pay`),
  )
  const url = await listen(app)
  const context = await (await startBrowser(t)).newContext()
  const [page, other] = [await context.newPage(), await context.newPage()]
  await page.goto(`${url}/login`)
  // To a browser, localhost is another site than 127.0.0.1.
  await page.goto(`${url.replace('127.0.0.1', 'localhost')}/provider`)
  await Promise.all([page.getByRole('button').click(), page.waitForURL(`${url}/`), other.goto(`${url}/theme`)])
  t.strictSame(await (await page.goto(url)).json(), { username: 'member', notice: 'Thank you', theme: 'dark' })
  t.strictSame(app.logs, [])
})
