import { join } from 'node:path'
import { chromium } from 'playwright-core'
import { findProgram, needs } from './needs.js'

const executablePath = process.env.CHROMIUM ?? findProgram('chromium')
const SETTINGS = { executablePath, args: ['--disable-gpu', '--disable-quic'] }

export const needsChromium = () => needs({ chromium: executablePath })

export async function startBrowser(t) {
  const browser = await chromium.launch(SETTINGS)
  t.teardown(() => browser.close())
  return browser
}

/** Starts a browser whose profile stays in this folder, so that it can be closed and started again. */
export const startWithProfile = folder => chromium.launchPersistentContext(folder, SETTINGS)

export const heading = page => page.locator('h1').textContent()
export const press = (page, name) =>
  Promise.all([page.waitForEvent('load'), page.getByRole('button', { name, exact: true }).click()])
export const screenshot = (page, name, options) =>
  process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), ...options })

/** Fills in and sends the login example's form. */
export async function logIn(page, password = 'member-password') {
  await page.getByLabel('Username').fill('member')
  await page.getByLabel('Password').fill(password)
  await press(page, 'Log in')
}
