import { readFileSync } from 'node:fs'
import type { FastifyReply } from 'fastify'
import { safeReturnPath, type SessionInfo } from 'fastify-auth-suite'
import type { Visitor } from './auth.js'
import { type Html, html } from './html.js'

const style = { markup: `<style>${readFileSync(new URL('style.css', import.meta.url), 'utf8')}</style>` }
const post = (action: string, label: string): Html =>
  html`<form method="post" action="${action}"><button>${label}</button></form>`

function page(reply: FastifyReply, title: string, body: Html): string {
  // With no-store, the back button shows nothing after logout.
  reply.type('text/html; charset=utf-8').header('cache-control', 'no-store').header('x-frame-options', 'DENY')
  return html`<!doctype html>
    <html lang="en">
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <title>${title}</title>
      ${style}
      <header>
        <nav>
          <a href="/">Home</a><a href="/users-only">Users only</a><a href="/admin">Admin</a
          ><a href="/sessions">Sessions</a>
        </nav>
        ${reply.request.auth?.username ? post('/logout', 'Log out') : html`<a href="/login">Log in</a>`}
      </header>
      <main>
        <h1>${title}</h1>
        ${body}
      </main>
    </html>`.markup
}

export const messagePage = (reply: FastifyReply, title: string, message: string): string =>
  page(reply, title, html`<p>${message}</p>`)

export const homePage = (reply: FastifyReply, { username = '-', visits }: Visitor): string =>
  page(
    reply,
    'Home',
    html`<p>Current user: <b>${username}</b></p>
      <p>Visits: <b>${visits}</b></p>`,
  )

export const loginPage = (reply: FastifyReply, next: unknown, problem?: string): string =>
  page(
    reply,
    'Log in',
    html`<form method="post" action="/login">
      ${problem ? html`<p role="alert">${problem}</p>` : ''}
      <input type="hidden" name="next" value="${safeReturnPath(next)}" />
      <label>Username <input name="username" autocomplete="username" autocapitalize="none" required autofocus /></label>
      <label>Password <input name="password" type="password" autocomplete="current-password" required /></label>
      <label><input name="remember" type="checkbox" /> Remember me for 30 days</label>
      <button>Log in</button>
    </form>`,
  )

export const confirmPage = (reply: FastifyReply, next: unknown, problem?: string): string =>
  page(
    reply,
    'Confirm your password',
    html`<form method="post" action="/confirm">
      ${problem ? html`<p role="alert">${problem}</p>` : html`<p>Enter your password again, then repeat what you were doing.</p>`}
      <input type="hidden" name="next" value="${safeReturnPath(next)}" />
      <label
        >Password <input name="password" type="password" autocomplete="current-password" required autofocus
      /></label>
      <button>Confirm</button>
    </form>`,
  )

export function sessionsPage(reply: FastifyReply, sessions: SessionInfo[], currentId: string): string {
  const rows = sessions.map(
    ({ id, startedAt, data }) =>
      html`<li>
        <div>Logged in ${startedAt.toUTCString()}<small>${data.browser ?? 'Unknown browser'}</small></div>
        ${id === currentId ? html`<b>This one</b>` : post(`/sessions/${id}/end`, 'End')}
      </li>`,
  )
  const endOthers = sessions.length > 1 ? post('/sessions/end-others', 'End all other sessions') : ''
  return page(
    reply,
    'Your sessions',
    html`<ul>
        ${rows}
      </ul>
      ${endOthers}`,
  )
}
