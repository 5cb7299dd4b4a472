// Guards that load: what must compile with no cast, and what must not.
/* eslint-disable @typescript-eslint/no-unsafe-argument, @typescript-eslint/no-unsafe-return, @typescript-eslint/no-unsafe-member-access, @typescript-eslint/unbound-method, @typescript-eslint/require-await -- some cases are about untyped rows, detached methods and async predicates */
import type { TypeBoxTypeProvider } from '@fastify/type-provider-typebox'
import '@fastify/websocket'
import Fastify, { type FastifyReply, type FastifyRequest } from 'fastify'
import {
  anyOf,
  type AuthErrorCode,
  type AuthRequest,
  denyByDefault,
  dispatch,
  type Guard,
  guard,
  type LoadingGuard,
  requireScopes,
} from 'fastify-auth-suite'
import { Type } from 'typebox'
import { exactly } from '../merged/exactly.js'

interface Visitor {
  username?: string
  admin?: boolean
}
type LoggedIn = Visitor & { username: string }
declare module 'fastify-auth-suite' {
  interface AuthTypes {
    session: Visitor
  }
}

interface Membership {
  org: string
  role: 'owner' | 'member'
}
type Owner = Membership & { role: 'owner' }
interface Note {
  id: string
  text: string
}
interface Letter {
  name: string
  message: string
}
type InOrg = { Params: { org: string } }
type OrgRequest = FastifyRequest<InOrg>
declare const db: {
  membership(user: string, org: string): Promise<Membership | undefined>
  note(org: string, id: string): Promise<Note | null>
  letter(user: string): Promise<Letter | undefined>
  noteOrError(user: string): Promise<Note | Error>
  cached(user: string): Note | false
  lazy(user: string): PromiseLike<Note | undefined>
  deleteOrg(by: Owner): Promise<string>
}

declare const request: FastifyRequest
const app = Fastify()

// Exported, so that `declaration` must be able to name their types.
export const loggedIn = guard((auth): auth is LoggedIn => auth.username !== undefined)
export const admin = loggedIn.permit((auth): auth is LoggedIn & { admin: true } => auth.admin === true)
export const member = loggedIn.load((auth, request: OrgRequest) => db.membership(auth.username, request.params.org), {
  otherwise: 404,
})
export const owner = member.permit((auth, request, membership): membership is Owner => membership.role === 'owner')
export const note = member.load((auth, request: FastifyRequest<{ Params: { id: string } }>, { org }) =>
  db.note(org, request.params.id),
)

// The value has the loader's type, without the answers that refuse.
exactly<Membership>()(member.loaded(request))
exactly<Owner>()(owner.loaded(request))
exactly<Note>()(note.loaded(request))
exactly<Note>()(loggedIn.load(auth => db.noteOrError(auth.username)).loaded(request))
exactly<Note>()(loggedIn.load(auth => db.cached(auth.username)).loaded(request))
exactly<Note>()(loggedIn.load(auth => db.lazy(auth.username)).loaded(request))
exactly<Note>()(loggedIn.load(async auth => auth.admin === true && db.note('a', 'b')).loaded(request))
exactly<Note>()(loggedIn.load(auth => auth.username && db.note(auth.username, 'b')).loaded(request))
exactly<Note>()(loggedIn.load(auth => auth.username.length && db.note(auth.username, 'b')).loaded(request))
// A row that happens to have a name and a message is no Error.
exactly<Letter>()(loggedIn.load(auth => db.letter(auth.username)).loaded(request))

// Each later step keeps the value and the user's type.
exactly<Owner>()(owner.named('owner').recent('10m').loaded(request))
exactly<Owner>()(owner.and(auth => auth.username !== '').loaded(request))
exactly<Membership>()(
  member.permit(async (auth, request, membership) => membership.org !== auth.username).loaded(request),
)
exactly<Membership>()(
  member.permit<InOrg>((auth, request, membership) => request.params.org === membership.org).loaded(request),
)
exactly<Owner>()(
  member
    .permit((auth, request: OrgRequest, found): found is Owner => found.role === request.params.org)
    .loaded(request),
)
const adminMember = member.permit((auth): auth is LoggedIn & { admin: true } => auth.admin === true)
exactly<Membership>()(adminMember.loaded(request))
exactly<true>()(adminMember.require(request).admin)
exactly<string>()(owner.require(request).username)
exactly<Promise<string>>()(owner.run(request, (auth, membership) => auth.username + exactly<Owner>()(membership)))

// Routes.
app.delete(
  '/a/:org',
  owner.handle((request, reply, membership) => db.deleteOrg(membership)),
)
app.get('/b/:org', { preHandler: member }, request => request.auth.username.toUpperCase() + member.loaded(request).role)
app.get<InOrg>(
  '/c/:org',
  member.handle(
    (request, reply, membership) => request.params.org + request.auth.username + exactly<Membership>()(membership),
  ),
)
app.get(
  '/d/:org',
  member.handle(request => request.auth.username),
)
member.protect(app).get<InOrg>('/e/:org', request => request.auth.username + member.loaded(request).role)
member.protect(app).get<InOrg>(
  '/f/:org',
  owner.handle((request, reply, membership) => db.deleteOrg(membership)),
)
app.get(
  '/g/:org',
  dispatch(
    owner.handle((request, reply, membership) => db.deleteOrg(membership)),
    member.handle((request, reply, { role }) => role),
    () => 'guest',
  ),
)
app
  .withTypeProvider<TypeBoxTypeProvider>()
  .post(
    '/h/:org',
    { schema: { body: Type.Object({ text: Type.String() }) }, preHandler: member },
    request => exactly<string>()(request.body.text) + exactly<Membership>()(member.loaded(request)),
  )
app.get('/i/:org', { websocket: true, preHandler: member }, (socket, request) =>
  socket.send(member.loaded(request).role),
)

// A controller that asks for an Owner compiles only behind `owner`.
const close = async (request: AuthRequest<typeof loggedIn, InOrg>, reply: FastifyReply, by: Owner) =>
  request.params.org + (await db.deleteOrg(by))
const show = async (request: AuthRequest<typeof member, InOrg>, reply: FastifyReply, seat: Membership) =>
  request.auth.username + seat.role
app.delete('/j/:org', owner.handle(close))
app.get('/k/:org', owner.handle(show))
app.get('/l/:org', member.handle(show))
// @ts-expect-error a member need not be an owner
member.handle(close)
// @ts-expect-error nothing was loaded
loggedIn.handle(close)
// @ts-expect-error the value is now the note
note.handle(close)
// @ts-expect-error anyOf has no value
anyOf(owner, admin).handle(close)
// @ts-expect-error Fastify passes no third argument
owner.protect(app).delete('/m/:org', close)
// @ts-expect-error a member need not be an owner
member.handle((request, reply, membership) => db.deleteOrg(membership))
// @ts-expect-error a member need not be an owner
void member.run(request, (auth, membership: Owner) => membership.org)
// @ts-expect-error a member need not be an owner
member.permit((auth, request, membership: Owner) => membership.org !== '')
// @ts-expect-error a weaker guard does not stand in for a stronger one
export const swapped: typeof owner = member

// What a guard does not have.
// @ts-expect-error nothing was loaded
void loggedIn.loaded
// @ts-expect-error anyOf has no value
void anyOf(member, admin).loaded
// @ts-expect-error the value is not in request.auth
member.require(request).role
// @ts-expect-error the loader's request has only the params that it names
loggedIn.load((auth, request: OrgRequest) => db.membership(auth.username, request.params.team))
// @ts-expect-error a loader's refusal cannot have just any status
loggedIn.load(auth => db.cached(auth.username), { otherwise: 500 })
// @ts-expect-error a permit still answers with a boolean
member.permit((auth, request, membership) => membership)

// A guard that loads goes wherever a guard does.
export const plain: Guard<LoggedIn> = owner
export const hidden: AuthErrorCode = 'AUTH_NOT_FOUND'
export const runner: Pick<Guard<unknown>, 'run'> = owner
app.register(denyByDefault, { fallback: member })
app.get('/n/:org', { preHandler: anyOf(owner, admin) }, request => request.auth.username.toUpperCase())
exactly<Note>()(
  anyOf(member, admin)
    .load(auth => db.note(auth.username, 'id'))
    .loaded(request),
)

// Helpers may be generic in the value.
export function sameOrg<User, Row extends { org: string }>(each: LoadingGuard<User, Row>): Guard<User> {
  return anyOf(each.permit((auth, request: OrgRequest, row) => row.org === request.params.org))
}
// A driver's untyped row stays untyped.
loggedIn.load(() => JSON.parse('{}')).handle((request, reply, row) => row.anything)

// A guard with no value passes none, so a function may have an optional parameter of its own there.
const list = (request: FastifyRequest, reply: FastifyReply, page = 1) => page
const latest = (auth: LoggedIn, limit = 10) => limit
const mayRead = (auth: LoggedIn, request: FastifyRequest, isStrict = false) => isStrict
const isAdmin = (auth: LoggedIn, request: FastifyRequest, isStrict = false): auth is LoggedIn & { admin: true } =>
  isStrict
loggedIn.handle(list)
void loggedIn.run(request, latest)
loggedIn.permit(mayRead)
exactly<true>()(loggedIn.permit(isAdmin).require(request).admin)
// @ts-expect-error the row would arrive as the page
member.handle(list)
// @ts-expect-error the row would arrive as the limit
void member.run(request, latest)
// @ts-expect-error the row would arrive as the flag
member.permit(mayRead)
loggedIn.and((auth: LoggedIn, request?: unknown, isStrict?: boolean) => isStrict === true)
const service = { run: loggedIn.run }
void service.run(request, latest)
export const { permit, handle } = loggedIn

// A guard that loads nothing has the signatures that it had before there was `load`.
declare const isBusy: boolean
void (isBusy ? admin : requireScopes('notes')).run(request, () => 1)
void loggedIn.run(request, (auth, limit = 10) => limit.toFixed())
const work: Parameters<typeof loggedIn.run>[1] = auth => auth.username
work({ username: 'ann' })
app.get(
  '/o',
  loggedIn.handle((request, reply, page = 1) => page.toFixed()),
)
app.get(
  '/p',
  loggedIn.handle((...args) => list(...args)),
)
