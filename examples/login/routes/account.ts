import { randomInt } from 'node:crypto'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import { hashPassword } from 'fastify-auth-suite'
import { hasStamp } from '../auth.js'
import { db } from '../db.js'
import { form, newPassword } from '../forms.js'
import { anyLogin, justLoggedIn, notActing } from '../guards.js'
import { passwordPage, sessionsPage } from '../pages/account.js'
import { errorPage } from '../pages/errors.js'
import { byAddress } from '../throttle.js'

export function accountRoutes(app: FastifyInstance): void {
  app.get<{ Querystring: { changed?: unknown } }>(
    '/password',
    justLoggedIn.handle((request, reply) => passwordPage(reply, request.auth.user, Boolean(request.query.changed))),
  )

  app.post<{ Body: { password: string } }>(
    '/password',
    { schema: form({ password: newPassword }), config: byAddress },
    justLoggedIn.handle(async ({ auth, body, session }, reply) => {
      const { username, stamp: formerStamp } = auth.user
      const [hash, stamp] = [await hashPassword(body.password), randomInt(1, 2 ** 47)]
      // With both stamps, this session stays logged in whether or not the database's write succeeds.
      await session.update(data => Object.assign(data, { stamp, formerStamp }))
      if (!(await db.setPassword({ username, hash, stamp }, formerStamp))) {
        return errorPage(reply, 409, 'Another change of your password came first, so this one was not made.')
      }
      await session.regenerate()
      return reply.redirect('/password?changed=1', 303)
    }),
  )

  app.get('/sessions', { preHandler: notActing }, async ({ auth, session }, reply) => {
    // A session from before a change of password stays in the store until its next request, but opens nothing.
    const sessions = (await app.sessions.list(auth.user.username)).filter(({ data }) => hasStamp(data, auth.user))
    return sessionsPage(reply, sessions, session.id)
  })

  app.post<{ Params: { id: string } }>(
    '/sessions/:id/end',
    justLoggedIn.handle(async ({ auth, params }, reply) => {
      await app.sessions.revoke(auth.user.username, params.id)
      return reply.redirect('/sessions', 303)
    }),
  )

  app.post('/sessions/end-others', { preHandler: justLoggedIn }, async ({ auth, session }, reply) => {
    await app.sessions.revokeAll(auth.user.username, { except: session.id })
    return reply.redirect('/sessions', 303)
  })

  // assets/expiry.js calls these. They answer with a duration and not a time, since the browser's clock may be wrong.
  const timeLeft = ({ session }: FastifyRequest) => ({ left: Number(session.expiresAt ?? 0) - Date.now() })
  // The GET is passive, or asking would keep the session alive. The POST extends it, as any other request does.
  app.get('/expiry', { config: { session: 'passive' } }, anyLogin.handle(timeLeft))
  app.post('/expiry', anyLogin.handle(timeLeft))
}
