import t from 'tap'
import { db, loginApp, PASSWORD } from '../examples/login-app.js'
import { listen } from '../support/app.js'
import { heading, needsChromium, press, screenshot, startBrowser } from '../support/browser.js'

const MINUTE = 60_000

t.test('the login example in Chromium', needsChromium(), async t => {
  const browser = await startBrowser(t)
  const { app, user, editSessions } = await loginApp(t)
  const url = await listen(app)

  /** A page in a browser of its own, with this client's session if there is one. */
  async function pageOf(t, client, options) {
    const context = await browser.newContext(options)
    t.teardown(() => context.close())
    const [name, value] = client?.cookie.split('=') ?? []
    if (client) await context.addCookies([{ name, value, url }])
    return context.newPage()
  }
  async function submit(page, fields, button) {
    for (const [label, value] of Object.entries(fields)) await page.getByLabel(label).fill(value)
    await press(page, button)
  }

  t.test('a new user signs up, makes an organisation, adds a member and a note, and changes password', async t => {
    const [page, member, complaints] = [await pageOf(t), await user(), []]
    page.on('console', message => complaints.push(message.text()))
    page.on('pageerror', error => complaints.push(error.message))
    await page.goto(url)
    await page.getByRole('link', { name: 'Sign up' }).click()
    await page.waitForURL('**/sign-up')
    await submit(page, { Username: 'new_owner-1', Password: PASSWORD }, 'Sign up')
    await submit(page, { 'New organisation': '<i>Team</i>' }, 'Create')
    await submit(page, { 'New note': 'Tea & <b>cake</b>' }, 'Add note')
    await submit(page, { Username: member.username }, 'Add or change')
    t.equal(await heading(page), '<i>Team</i>')
    t.match((await member(new URL(page.url()).pathname)).text, 'Tea &#38; &#60;b&#62;cake')
    await press(page, 'Delete Tea & <b>cake</b>')
    await press(page, `Remove ${member.username}`)
    t.match(await page.locator('li').allInnerTexts(), ['There are no notes yet.', 'new_owner-1'])
    await page.goto(`${url}/password`)
    await submit(page, { 'New password': 'second-password' }, 'Change password')
    t.match(await page.getByRole('status').textContent(), 'Your password has changed')
    t.strictSame(complaints, [])
  })

  t.test('a wrong password keeps the name, and the sessions page then has plain names and local times', async t => {
    const userAgent = 'Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:132.0) Gecko/20100101 Firefox/132.0'
    const page = await pageOf(t, undefined, { userAgent, timezoneId: 'Asia/Kolkata', locale: 'en-GB' })
    const { username } = await user()
    await page.goto(`${url}/sessions`)
    await submit(page, { Username: username, Password: 'wrong' }, 'Log in')
    t.equal(await page.getByLabel('Username').inputValue(), username)
    t.equal(await page.locator(':focus').getAttribute('name'), 'password')
    await screenshot(page, 'wrong-password')
    await submit(page, { Password: PASSWORD }, 'Log in')
    const [{ startedAt }] = await app.sessions.list(username)
    const local = new Date(startedAt.getTime() + 330 * MINUTE).toISOString().slice(11, 16)
    t.match(
      await page.locator('li', { hasText: 'This one' }).innerText(),
      new RegExp(`^Firefox on Windows\n.*${local}\n`),
    )
  })

  t.test('an admin acts as a user from the list, and stops from the banner', async t => {
    const [page, target] = [await pageOf(t, await user('admin')), await user('owner')]
    await db.addOrg('Their team', target.username)
    await page.goto(`${url}/admin`)
    await press(page, `Act as ${target.username}`)
    t.match(await page.locator('body').innerText(), new RegExp(`acting as ${target.username}.*Their team`, 's'))
    await press(page, 'Stop')
    t.notMatch(await page.locator('body').innerText(), /acting as|Their team/)
  })

  t.test('every page fits a phone and a desktop, even with the longest words', async t => {
    const [admin, long] = [await user('admin'), 'w'.repeat(30)]
    await db.addUser({ username: long, admin: false, hash: '', stamp: 1 })
    const org = await db.addOrg(long + long, admin.username)
    await db.setRole({ org, username: admin.username, role: 'owner' }, long, 'owner')
    await db.addNote(org, long, 'w'.repeat(500))
    const [page, stranger] = [await pageOf(t, admin), await pageOf(t)]
    async function check(page, path, name = path.slice(1)) {
      await page.goto(url + path)
      for (const width of [360, 1280]) {
        await page.setViewportSize({ width, height: 640 })
        t.equal(await page.evaluate('document.documentElement.scrollWidth'), width, `${name} at ${width}`)
        await screenshot(page, `team-${width}-${name}`, { fullPage: true })
      }
    }
    for (const path of ['/login', '/sign-up']) await check(stranger, path)
    await check(page, '/', 'home')
    for (const path of ['/sessions', '/password', '/nowhere', '/admin']) await check(page, path)
    await press(page, `Act as ${long}`)
    await check(page, `/orgs/${org.id}`, 'acting')
  })

  /** Opens a page whose clock is wrong and stands still, so that its timers fire only when the test says. */
  async function watchedPage(t, offset) {
    const client = await user()
    const page = await pageOf(t, client, { viewport: { width: 360, height: 640 } })
    await page.clock.install({ time: Date.now() + offset })
    await page.clock.pauseAt(Date.now() + offset + 60 * MINUTE)
    const answered = action => Promise.all([page.waitForResponse('**/expiry'), action()])
    await answered(() => page.goto(`${url}/sessions`))
    return {
      page,
      client,
      warning: page.locator('#expiry'),
      edit: change => editSessions(client.username, change),
      expiresAt: async () => (await app.sessions.list(client.username))[0].expiresAt.getTime(),
      aMinutePasses: () => answered(() => page.clock.fastForward(MINUTE)),
    }
  }

  for (const [wrong, offset] of Object.entries({ slow: -1440 * MINUTE, fast: 1440 * MINUTE })) {
    t.test(`with a ${wrong} clock, the page warns without extending the session, until the user stays`, async t => {
      const { page, warning, edit, expiresAt, aMinutePasses } = await watchedPage(t, offset)
      await aMinutePasses()
      t.equal(await warning.isVisible(), false)
      const soon = Date.now() + 2 * MINUTE
      await edit({ expiresAt: soon })
      await aMinutePasses()
      await warning.getByText('less than two minutes').waitFor()
      await screenshot(page, 'expiry')
      t.equal(await expiresAt(), soon)
      await page.getByRole('button', { name: 'Stay logged in' }).click()
      await warning.waitFor({ state: 'hidden' })
      t.ok((await expiresAt()) > soon + 20 * MINUTE)
    })
  }

  t.test('the warning goes when another tab extends the session, and the end leads to the login', async t => {
    const { page, client, warning, edit, aMinutePasses } = await watchedPage(t, 0)
    await edit({ expiresAt: Date.now() + 2 * MINUTE })
    await aMinutePasses()
    await warning.waitFor()
    await client('/')
    await aMinutePasses()
    await t.resolves(warning.waitFor({ state: 'hidden' }))
    await edit({ expiresAt: Date.now() - 1 })
    await aMinutePasses()
    await warning.getByRole('link', { name: 'Log in again' }).click()
    await page.waitForURL(`${url}/login?next=%2Fsessions`)
    t.equal(await heading(page), 'Log in')
  })

  t.test('a session at its absolute limit says that it cannot be extended', async t => {
    const { page, warning, edit, aMinutePasses } = await watchedPage(t, 0)
    await edit({ startedAt: Date.now() - (30 * 1440 - 2) * MINUTE })
    await aMinutePasses()
    await page.getByRole('button', { name: 'Stay logged in' }).click()
    await warning.getByText('cannot be extended').waitFor()
    t.equal(await warning.getByRole('button').count(), 0)
  })
})
