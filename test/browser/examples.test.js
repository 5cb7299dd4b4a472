import { join } from 'node:path'
import { Validator } from '@seriousme/openapi-schema-validator'
import Database from 'libsql'
import t from 'tap'
import { heading, logIn, needsChromium, press, screenshot, startBrowser, startWithProfile } from '../support/browser.js'
import { scratchFolder, startExample } from '../support/processes.js'

t.test('in Swagger UI, "Authorize" and "Try it out" work on the API example', needsChromium(), async t => {
  const { url } = await startExample(t, 'api')
  t.strictSame(await new Validator().validate(await (await fetch(`${url}/docs/json`)).json()), { valid: true })
  const page = await (await startBrowser(t)).newPage()
  await page.goto(`${url}/docs`)
  async function authorize(scheme, ...values) {
    await page.locator('button.authorize.btn').first().click()
    const form = page.locator('.auth-container', { hasText: scheme })
    for (const [index, value] of values.entries()) await form.locator('input').nth(index).fill(value)
    await form.getByRole('button', { name: 'Apply credentials' }).click()
    await form.getByRole('button', { name: 'Close' }).click()
  }
  async function tryOut(method, path) {
    const operation = page.locator(`.opblock-${method}`, { has: page.locator(`[data-path="${path}"]`) })
    await operation.locator('.opblock-summary-control').click()
    await operation.getByRole('button', { name: 'Try it out' }).click()
    const [response] = await Promise.all([
      page.waitForResponse(url + path),
      operation.getByRole('button', { name: 'Execute' }).click(),
    ])
    await operation.locator('.live-responses-table').waitFor()
    return response
  }
  await authorize('basicAuth', 'writer', 'writer-password')
  await authorize('bearerToken', (await (await tryOut('post', '/token')).json()).token)
  const note = await tryOut('post', '/notes')
  t.strictSame([note.status(), await note.json()], [201, { text: 'string', author: 'writer' }])
  await screenshot(page, 'swagger', { fullPage: true })
})

t.test('the login example', needsChromium(), async t => {
  const file = join(scratchFolder(t), 'sessions.db')
  const { url } = await startExample(t, 'login', { SESSION_STORE: file })

  t.test('the example asks for the password again before it ends other sessions, and returns to that page', async t => {
    const browser = await startBrowser(t)
    const [page, other] = [await browser.newPage(), await browser.newPage()]
    for (const each of [other, page]) await each.goto(`${url}/sessions`).then(() => logIn(each))
    // This makes both logins eleven minutes old.
    const database = new Database(file)
    const start = Date.now() - 11 * 60_000
    database.exec('PRAGMA busy_timeout = 5000')
    for (const { id, record } of database.prepare('SELECT id, record FROM auth_sessions').all()) {
      database
        .prepare('UPDATE auth_sessions SET record = ? WHERE id = ?')
        .run(record.replace(/"startedAt":\d+/, `"startedAt":${start}`), id)
    }
    database.close()

    await press(page, 'End all other sessions')
    t.equal(await heading(page), 'Confirm your password')
    await screenshot(page, 'confirm')
    const confirm = password =>
      page
        .getByLabel('Password')
        .fill(password)
        .then(() => press(page, 'Confirm'))
    await confirm('wrong')
    t.equal(await page.getByRole('alert').textContent(), 'Wrong password.')
    await confirm('member-password')
    t.strictSame([page.url(), await page.locator('li').count()], [`${url}/sessions`, 2])
    await press(page, 'End all other sessions')
    await other.reload()
    t.strictSame([await page.locator('li').count(), await heading(other)], [1, 'Log in'])
  })

  for (const remember of [false, true]) {
    t.test(
      `after a restart of the browser, the cookie ${remember ? 'stays with "remember me"' : 'is gone'}`,
      async t => {
        const profile = scratchFolder(t)
        async function visit(action) {
          const browser = await startWithProfile(profile)
          try {
            const page = await browser.newPage()
            await page.goto(url)
            await action?.(page)
            return await heading(page)
          } finally {
            await browser.close()
          }
        }
        t.equal(
          await visit(page =>
            page
              .getByLabel('Remember me')
              .setChecked(remember)
              .then(() => logIn(page)),
          ),
          'Your organisations',
        )
        t.equal(await visit(), remember ? 'Your organisations' : 'Log in')
      },
    )
  }
})
