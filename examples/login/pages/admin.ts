import type { FastifyReply } from 'fastify'
import type { User } from '../db.js'
import { html } from './html.js'
import { button, page } from './layout.js'

export function adminPage(reply: FastifyReply, users: User[], me: User) {
  const rows = users
    .filter(({ username }) => username !== me.username)
    .map(({ username }) => html`<li>${username} ${button('/acting/start', 'Act as', username, username)}</li>`)
  return page(
    reply,
    'Users',
    html`<ul>
      ${rows}
    </ul>`,
  )
}
