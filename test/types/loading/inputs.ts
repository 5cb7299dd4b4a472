// What an app meets under the settings of `tsc --init`, and with @fastify/websocket imported.
import type { TypeBoxTypeProvider } from '@fastify/type-provider-typebox'
import Fastify, { type FastifyRequest } from 'fastify'
import { type Claims, dispatch, tokenSigner } from 'fastify-auth-suite'
import { sessionCookie } from 'fastify-auth-suite/testing'
import { Type } from 'typebox'
import { exactly } from '../merged/exactly.js'
import { loggedIn, member } from './cases.js'

declare const request: FastifyRequest
declare const perhaps: boolean | undefined
const app = Fastify().withTypeProvider<TypeBoxTypeProvider>()

void request.session.login({ username: 'member', admin: perhaps })
request.session.set('admin', perhaps)
void sessionCookie(app, { admin: perhaps })
// @ts-expect-error a field keeps its type
void request.session.login({ admin: 'yes' })
// @ts-expect-error there is no such field
void request.session.login({ amdin: true })
exactly<Date | undefined>()(request.session.expiresAt)

interface Access {
  sub: string
  org: number
}
declare const access: Access
declare const verified: Claims
const sign = tokenSigner({ secret: process.env.SECRET })
sign(access)
declare const unnamed: Omit<Access, 'sub'>
sign(unnamed)
sign(verified)
sign({ sub: verified.sub, scope: 'read' }, { expiresIn: '1h' })
;[access].map(sign)
// @ts-expect-error exp is a number
sign({ exp: 'soon' })
// @ts-expect-error claims are an object
sign('member')

const schema = { body: Type.Object({ text: Type.String() }) }
app.post(
  '/a',
  { schema },
  loggedIn.handle(({ auth, body }) => auth.username + exactly<string>()(body.text)),
)
app.post(
  '/b',
  { schema },
  member.handle(({ body }, reply, { role }) => role + exactly<string>()(body.text)),
)
app.route({
  method: 'POST',
  url: '/c',
  schema,
  handler: loggedIn.handle(({ auth, body }) => auth.username + exactly<string>()(body.text)),
})
app.post('/d', { schema, handler: loggedIn.handle(({ body }) => exactly<string>()(body.text)) })
app.post(
  '/e',
  { schema },
  dispatch(
    loggedIn.handle(({ body }) => exactly<string>()(body.text)),
    ({ body }) => exactly<string>()(body.text),
  ),
)
app.get('/f', { config: { public: perhaps, sharedCache: perhaps, session: perhaps, csrf: perhaps } }, () => 'ok')

// @ts-expect-error the claims were not awaited
sign(Promise.resolve(access))
// @ts-expect-error a list holds no claims
sign([access])
export const standIn: typeof sign = (claims: Claims) => String(claims.sub)
export const wrapper: typeof sign = (claims: Parameters<typeof sign>[0]) => String(claims['org'])
