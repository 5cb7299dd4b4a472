import type { FastifyReply } from 'fastify'
import type { Membership, Note } from '../db.js'
import { mayDelete } from '../guards.js'
import { html } from './html.js'
import { alert, button, page } from './layout.js'

export function homePage(reply: FastifyReply, memberships: Membership[]) {
  const rows = memberships.map(
    ({ org, role }) => html`<li><a href="/orgs/${org.id}">${org.name}</a> <small>${role}</small></li>`,
  )
  const body = html`<ul>
      ${rows.length > 0 ? rows : html`<li>You are in no organisation yet.</li>`}
    </ul>
    <form method="post" action="/orgs" class="inline">
      <label>New organisation <input name="name" maxlength="60" required /></label>
      <button>Create</button>
    </form>`
  return page(reply, 'Your organisations', body)
}

export function orgPage(reply: FastifyReply, me: Membership, notes: Note[], members: Membership[], problem?: string) {
  const path = `/orgs/${me.org.id}`
  const noteRow = (note: Note) =>
    html`<li>
      <div>${note.text} <small>by ${note.author}</small></div>
      ${mayDelete(note, me) && button(`${path}/notes/${note.id}/delete`, 'Delete', note.text)}
    </li>`
  const memberRow = ({ username, role }: Membership) =>
    html`<li>
      <div>${username} <small>Role: ${role}</small></div>
      ${username === me.username && button(`${path}/leave`, 'Leave')}
      ${username !== me.username && me.role === 'owner' && button(`${path}/members/remove`, 'Remove', username, username)}
    </li>`
  const memberForm = html`<form method="post" action="${path}/members" class="inline">
    <label>Username <input name="username" autocomplete="off" autocapitalize="none" maxlength="30" required /></label>
    <label
      >Role
      <select name="role">
        <option>member</option>
        <option>owner</option>
      </select></label
    >
    <button>Add or change</button>
  </form>`
  const body = html`${alert(problem)}
    <h2>Notes</h2>
    <ul>
      ${notes.length > 0 ? notes.map(noteRow) : html`<li>There are no notes yet.</li>`}
    </ul>
    <form method="post" action="${path}/notes" class="inline">
      <label>New note <input name="text" autocomplete="off" maxlength="500" required /></label>
      <button>Add note</button>
    </form>
    <h2>Members</h2>
    <ul>
      ${members.map(memberRow)}
    </ul>
    ${me.role === 'owner' && memberForm}`
  return page(reply, me.org.name, body)
}
