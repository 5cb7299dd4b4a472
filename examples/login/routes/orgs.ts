import type { FastifyInstance, FastifyReply } from 'fastify'
import { db, type Membership, type Role } from '../db.js'
import { filledText, form, text } from '../forms.js'
import { type AboutUser, type AtNote, authorOrOwner, type InOrg, loggedIn, member, owner } from '../guards.js'
import { errorPage } from '../pages/errors.js'
import { homePage, orgPage } from '../pages/orgs.js'

async function showOrg(reply: FastifyReply, me: Membership, problem?: string) {
  return orgPage(reply, me, await db.listNotes(me.org), await db.listMembers(me.org), problem)
}

async function setRole(reply: FastifyReply, me: Membership, username: string, role: Role | undefined) {
  const outcome = await db.setRole(me, username, role)
  if (outcome === 'refused') return errorPage(reply, 403)
  if (outcome === 'last owner')
    return showOrg(reply.code(409), me, 'An organisation needs an owner. Add another first.')
  return reply.redirect(username === me.username && !role ? '/' : `/orgs/${me.org.id}`, 303)
}

// Each handler's third argument is the row that its guard loaded, so no handler asks the database for it again.
export function orgRoutes(app: FastifyInstance): void {
  app.get('/', { preHandler: loggedIn }, async ({ auth }, reply) =>
    homePage(reply, await db.listMemberships(auth.user.username)),
  )

  app.post<{ Body: { name: string } }>(
    '/orgs',
    { schema: form({ name: filledText(60) }) },
    loggedIn.handle(async ({ auth, body }, reply) => {
      const org = await db.addOrg(body.name, auth.user.username)
      return reply.redirect(`/orgs/${org.id}`, 303)
    }),
  )

  app.get<InOrg>(
    '/orgs/:org',
    member.handle((_request, reply, me) => showOrg(reply, me)),
  )

  app.post<InOrg & { Body: { text: string } }>(
    '/orgs/:org/notes',
    { schema: form({ text: filledText(500) }) },
    member.handle(async ({ body }, reply, { org, username }) => {
      await db.addNote(org, username, body.text)
      return reply.redirect(`/orgs/${org.id}`, 303)
    }),
  )

  app.post<AtNote>(
    '/orgs/:org/notes/:note/delete',
    authorOrOwner.handle(async (_request, reply, note) => {
      await db.deleteNote(note)
      return reply.redirect(`/orgs/${note.orgId}`, 303)
    }),
  )

  // This adds a member, or changes a member's role. A larger app would send an invitation first.
  app.post<InOrg & { Body: { username: string; role: Role } }>(
    '/orgs/:org/members',
    { schema: form({ username: text(30), role: { enum: ['member', 'owner'] } }) },
    owner.handle(async ({ body }, reply, me) => {
      if (!(await db.findUser(body.username))) return showOrg(reply.code(400), me, `Nobody is named ${body.username}.`)
      return setRole(reply, me, body.username, body.role)
    }),
  )

  app.post<InOrg & AboutUser>(
    '/orgs/:org/members/remove',
    { schema: form({ username: text(30) }) },
    owner.handle(({ body }, reply, me) => setRole(reply, me, body.username, undefined)),
  )

  app.post<InOrg>(
    '/orgs/:org/leave',
    member.handle((_request, reply, me) => setRole(reply, me, me.username, undefined)),
  )
}
