import type { FastifyReply } from 'fastify'
import type { Login } from '../auth.js'
import { type Html, html } from './html.js'

const POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"

export const alert = (problem: string | undefined) => !!problem && html`<p role="alert">${problem}</p>`

/** A button that posts. Among many of one label, `about` tells a screen reader which is which. */
export function button(action: string, label: string, about = '', username?: string): Html {
  const field = !!username && html`<input type="hidden" name="username" value="${username}" />`
  const name = `${label} ${about}`.trim()
  return html`<form method="post" action="${action}">${field}<button aria-label="${name}">${label}</button></form>`
}

const header = ({ self, actingAs, user }: Login) =>
  html`<nav>
      <a href="/">Organisations</a>
      ${!actingAs && html`<a href="/sessions">Sessions</a> <a href="/password">Password</a>`}
      ${!actingAs && self.admin && html`<a href="/admin">Admin</a>`}
    </nav>
    <div class="row"><b>${self.username}</b> ${button('/logout', 'Log out')}</div>
    ${
      !!actingAs &&
      html`<div class="banner">
        <span>${user ? 'You are acting as' : 'You can no longer act as'} <b>${actingAs}</b>.</span>
        ${button('/acting/stop', 'Stop')}
      </div>`
    }`

const expiryWarning = html`<div id="expiry" class="banner" hidden>
    <span role="alert"></span><button>Stay logged in</button><a href="/login">Log in again</a>
  </div>
  <script type="module" src="/assets/expiry.js"></script>`

export function page(reply: FastifyReply, title: string, body: Html): FastifyReply {
  // An error can come before the session is read, so this does not rely on a guard.
  const { auth } = reply.request
  const login = auth && 'self' in auth && auth
  const document = html`<!doctype html>
    <html lang="en">
      <meta name="viewport" content="width=device-width, initial-scale=1" />
      <title>${title} · Team notes</title>
      <link rel="icon" href="data:," />
      <link rel="stylesheet" href="/assets/style.css" />
      <header>${login ? header(login) : html`<b>Team notes</b>`}</header>
      ${!!login && expiryWarning}
      <main>
        <h1>${title}</h1>
        ${body}
      </main>
    </html>`
  // With no-store, the back button shows nothing after logout.
  reply.headers({ 'cache-control': 'no-store', 'content-security-policy': POLICY })
  return reply.type('text/html; charset=utf-8').send(document.markup)
}
