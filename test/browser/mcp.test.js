import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { session } from 'fastify-auth-suite'
import t from 'tap'
import { tsImport } from 'tsx/esm/api'
import { printed } from '../integrations/site.js'
import { createApp, listen } from '../support/app.js'
import { needsChromium, startBrowser } from '../support/browser.js'
import { freePort, startExample } from '../support/processes.js'

t.test("the SDK's client, in a page on another origin", needsChromium(), async t => {
  const entryPoints = [join(import.meta.dirname, 'mcp-page.js')]
  const [script] = buildSync({ entryPoints, bundle: true, write: false }).outputFiles
  const pages = createApp(t)
  pages.get('/page.js', (_request, reply) => reply.type('text/javascript; charset=utf-8').send(script.text))
  pages.get('/*', (_request, reply) => reply.type('text/html').send('<script src="/page.js"></script>'))
  const [origin, browser] = [await listen(pages), await startBrowser(t)]

  async function useTools(t, url) {
    const page = await browser.newPage()
    await page.goto(origin)
    const call = (name, input) => page.evaluate(args => globalThis.callTool(args), [url, name, input])
    async function logIn(address, scope) {
      t.equal(new URL(address).searchParams.get('scope'), scope)
      const popup = await browser.newPage()
      await popup.goto(address)
      await Promise.all([popup.waitForURL(`${origin}/callback*`), popup.getByRole('button').click()])
      await page.evaluate(code => globalThis.finishAuth(code), new URL(popup.url()).searchParams.get('code'))
    }
    await logIn(await call('list-notes'), 'notes:read')
    t.strictSame(await call('list-notes'), { user: 'member', notes: [] })
    await logIn(await call('add-note', { text: 'tea' }), 'notes:read notes:write')
    t.strictSame(await call('add-note', { text: 'tea' }), { user: 'member', notes: ['tea'] })
  }

  t.test('logs in to the example, calls a tool, and steps up after a 403', async t => {
    await useTools(t, `${(await startExample(t, 'mcp', { PORT: await freePort() })).url}/mcp`)
  })

  t.test("does the same with the manual's server, beside a session", async t => {
    const { startProvider } = await tsImport('../../examples/mcp/provider.ts', import.meta.url)
    const { createMcpServer } = await tsImport('../../examples/mcp/tools.ts', import.meta.url)
    const [app, { issuer, server }, port] = [createApp(t), await startProvider(), await freePort()]
    t.teardown(() => void server.close().closeAllConnections())
    await app.register(session, { identify: data => data.username })
    await printed('StreamableHTTPServerTransport', { app, issuer, createMcpServer, origin: `http://127.0.0.1:${port}` })
    await useTools(t, `${await app.listen({ host: '127.0.0.1', port })}/mcp`)
  })
})
