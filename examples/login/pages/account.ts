import type { FastifyReply } from 'fastify'
import type { SessionInfo } from 'fastify-auth-suite'
import type { User } from '../db.js'
import { html } from './html.js'
import { button, page } from './layout.js'
import { newPasswordInput } from './login.js'

export function passwordPage(reply: FastifyReply, user: User, changed: boolean) {
  // The hidden name tells a password manager which entry to update.
  const body = html`<form method="post" action="/password" class="fields">
    ${changed && html`<p role="status">Your password has changed, and your other sessions have ended.</p>`}
    <input hidden autocomplete="username" value="${user.username}" />
    <label>New password <small>At least 8 characters</small> ${newPasswordInput}</label>
    <button>Change password</button>
  </form>`
  return page(reply, 'Your password', body)
}

export function sessionsPage(reply: FastifyReply, sessions: SessionInfo[], currentId: string) {
  const rows = sessions.map(({ id, startedAt, data }) => {
    const time = html`<time datetime="${startedAt.toISOString()}">${startedAt.toUTCString()}</time>`
    return html`<li>
      <div>${data.browser} <small>Logged in ${time}</small></div>
      ${id === currentId ? html`<b>This one</b>` : button(`/sessions/${id}/end`, 'End', data.browser)}
    </li>`
  })
  const body = html`<ul>
      ${rows}
    </ul>
    ${sessions.length > 1 && button('/sessions/end-others', 'End all other sessions')}
    <script type="module" src="/assets/local-time.js"></script>`
  return page(reply, 'Your sessions', body)
}
