import Fastify from 'fastify'
import { guard, session } from 'fastify-auth-suite'
import { exactly } from '../merged/exactly.js'

interface Visitor {
  userId?: number
  theme?: 'light' | 'dark'
}
interface Member {
  user: { id: number; name: string }
}
declare module 'fastify-auth-suite' {
  interface AuthTypes {
    session: Visitor
    member: Member
  }
}
declare function findUser(id: number | undefined): Promise<Member['user'] | undefined>

const app = Fastify()
const identify = (data: Visitor) => data.userId
await app.register(session, {
  identify,
  header: 'session-token',
  cookie: { persistent: false },
  csrf: { trustedOrigins: origin => origin.endsWith('.example.com') },
  async toAuth(data) {
    const user = await findUser(data.userId)
    return user && { user }
  },
})
await app.register(session, { identify, toAuth: data => data.userId !== 0 && data })
// @ts-expect-error this is no declared auth object
await app.register(session, { identify, toAuth: () => ({ row: 1 }) })
// @ts-expect-error nor is true
await app.register(session, { identify, toAuth: () => true })

const member = guard((auth): auth is Member => 'user' in auth)
app.post('/', { preHandler: member.recent('10m') }, async ({ auth, session }) => {
  exactly<string>()(auth.user.name)
  exactly<Visitor['theme']>()(session.get('theme'))
  session.set('theme', 'dark')
  // @ts-expect-error a value that the field cannot hold
  session.set('theme', 'blue')
  // @ts-expect-error the loaded user is no field of the session
  session.get('user')
  await session.login({ userId: 7 }, { via: 'header' })
  await session.confirm()
})

// This program has no @fastify/websocket, whose overloads change the order in which others are tried.
member.protect(app).get('/', request => exactly<Member>()(request.auth))
member.protect(app).get<{ Params: { id: string } }>('/:id', {}, request => exactly<Member>()(request.auth))
