import type { FastifyReply } from 'fastify'
import { safeReturnPath } from 'fastify-auth-suite'
import type { DemoAccount } from '../demo.js'
import { NAME_PATTERN } from '../forms.js'
import { html } from './html.js'
import { alert, page } from './layout.js'

/** What a form is shown with. After a refusal, that is all that the user typed except the password. */
type Filled = { username?: string; remember?: unknown; next?: unknown; problem?: string }

const nameRules = html`name="username" autocomplete="username" autocapitalize="none" maxlength="30" required`
const passwordRules = html`name="password" type="password" maxlength="200" required`
export const newPasswordInput = html`<input ${passwordRules} autocomplete="new-password" minlength="8" />`

export function loginPage(reply: FastifyReply, demo: DemoAccount[], { username, remember, next, problem }: Filled) {
  const rows = demo.map(each => html`<li><b>${each.username}</b> <code>${each.password}</code></li>`)
  const body = html`<form method="post" action="/login" class="fields">
      ${alert(problem)}
      <input type="hidden" name="next" value="${safeReturnPath(next)}" />
      <label>Username <input ${nameRules} value="${username}" ${!username && 'autofocus'} /></label>
      <label>Password <input ${passwordRules} autocomplete="current-password" ${!!username && 'autofocus'} /></label>
      <label><input name="remember" type="checkbox" ${!!remember && 'checked'} /> Remember me for 30 days</label>
      <button>Log in</button>
    </form>
    <p>No account yet? <a href="/sign-up">Sign up</a></p>
    ${
      rows.length > 0 &&
      html`<h2>Demo accounts</h2>
        <ul class="narrow">
          ${rows}
        </ul>`
    }`
  return page(reply, 'Log in', body)
}

export function confirmPage(reply: FastifyReply, { next, problem }: Filled) {
  const body = html`<form method="post" action="/confirm" class="fields">
    ${alert(problem) || html`<p>Enter your password again, then repeat what you were doing.</p>`}
    <input type="hidden" name="next" value="${safeReturnPath(next)}" />
    <label>Password <input ${passwordRules} autocomplete="current-password" autofocus /></label>
    <button>Confirm</button>
  </form>`
  return page(reply, 'Confirm your password', body)
}

export function signUpPage(reply: FastifyReply, { username, problem }: Filled) {
  const nameInput = html`<input ${nameRules} pattern="${NAME_PATTERN}" value="${username}" autofocus />`
  const body = html`<form method="post" action="/sign-up" class="fields">
      ${alert(problem)}
      <label>Username <small>Only a to z, 0 to 9, _ and -</small> ${nameInput}</label>
      <label>Password <small>At least 8 characters</small> ${newPasswordInput}</label>
      <button>Sign up</button>
    </form>
    <p>Already have an account? <a href="/login">Log in</a></p>`
  return page(reply, 'Sign up', body)
}
