/* global io, window */
import t from 'tap'
import { needsChromium, startBrowser } from '../support/browser.js'
import { needs } from '../support/needs.js'
import { startProcess } from '../support/processes.js'
import { redisServer, startRedis } from '../support/servers.js'

const options = { ...needs({ redisServer }), ...needsChromium(), timeout: 120_000 }

t.test("Chromium's socket on one process follows a login and a logout on another, through Redis", options, async t => {
  const { url } = await startRedis(t, [])
  const start = () =>
    startProcess(t, process.execPath, ['test/browser/socket-io-instance.js', url], { ready: /http:\S+(?=\n)/ })
  const [one, other] = (await Promise.all([start(), start()])).map(each => each.match[0])
  const context = await (await startBrowser(t)).newContext()
  const [page, tab] = [await context.newPage(), await context.newPage()]
  await Promise.all([page.goto(one), tab.goto(other)])
  const post = path => tab.evaluate(path => fetch(path, { method: 'POST' }).then(response => response.text()), path)
  const refusals = count =>
    page.waitForFunction(count => window.refusals.length === count, count, { polling: 50, timeout: 60_000 })

  await page.evaluate(() => {
    window.refusals = []
    window.socket = io().on('connect_error', error => error.data && window.refusals.push(error.data.code))
  })
  await refusals(1)
  await post('/login')
  t.equal(await page.evaluate(() => window.socket.connect().emitWithAck('report', 2030)), 'report of 2030')
  await page.waitForFunction(() => window.socket.io.engine.transport.name === 'websocket', null, { polling: 50 })
  await post('/logout')
  await refusals(2)
  t.strictSame(await page.evaluate(() => [window.socket.connected, ...window.refusals]), [
    false,
    'AUTH_UNAUTHORIZED',
    'AUTH_UNAUTHORIZED',
  ])
})
