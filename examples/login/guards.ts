import type { FastifyRequest } from 'fastify'
import { guard } from 'fastify-auth-suite'
import type { Login } from './auth.js'
import { db, type Membership, type Note, type Owner, type User } from './db.js'

export type InOrg = { Params: { org: string } }
export type AtNote = { Params: { org: string; note: string } }
export type AboutUser = { Body: { username: string } }

/** It also passes an admin who may no longer act as someone, so that they can stop. */
export const anyLogin = guard((auth): auth is Login => 'self' in auth).named('anyLogin')
export const loggedIn = anyLogin.permit((auth): auth is Login & { user: User } => !!auth.user).named('loggedIn')
export const notActing = loggedIn.permit(auth => auth.actingAs === undefined).named('notActing')
// Someone who finds the browser unlocked must not be able to lock its owner out.
export const justLoggedIn = notActing.recent('10m').named('justLoggedIn')

export const admin = notActing
  .permit(auth => auth.user.admin)
  .recent('10m')
  .named('admin')
export const adminWithTarget = admin
  .load((_auth, request: FastifyRequest<AboutUser>) => db.findUser(request.body.username), { otherwise: 404 })
  .named('adminWithTarget')

// A 403 would tell an outsider that the organisation exists.
export const member = loggedIn
  .load(({ user }, { params }: FastifyRequest<InOrg>) => db.findMembership(params.org, user.username), {
    otherwise: 404,
  })
  .named('member')
export const owner = member.permit((_auth, _request, found): found is Owner => found.role === 'owner').named('owner')

export const mayDelete = (note: Note, by: Membership) => by.role === 'owner' || by.username === note.author
// The note is looked up within the member's organisation, so the id of another's note finds nothing.
export const authorOrOwner = member
  .load((_auth, { params }: FastifyRequest<AtNote>, { org }) => db.findNote(org, params.note), { otherwise: 404 })
  .permit((_auth, request, note) => mayDelete(note, member.loaded(request)))
  .named('authorOrOwner')
