import type { FastifyInstance } from 'fastify'
import { db } from '../db.js'
import { form, text } from '../forms.js'
import { type AboutUser, admin, adminWithTarget, anyLogin } from '../guards.js'
import { adminPage } from '../pages/admin.js'

export function adminRoutes(app: FastifyInstance): void {
  app.get('/admin', { preHandler: admin }, async ({ auth }, reply) => adminPage(reply, await db.listUsers(), auth.user))

  // This is no login(): that would count as a recent login of the target, and outlive the end of the admin's sessions.
  app.post<AboutUser>(
    '/acting/start',
    { schema: form({ username: text(30) }) },
    adminWithTarget.handle(async ({ auth, session, log }, reply, target) => {
      // One write stores the field and the new secret, so no copy of the old cookie ever acts as the target.
      session.data.actingAs = target.username
      await session.regenerate()
      log.warn({ admin: auth.self.username, target: target.username }, 'an admin started to act as a user')
      return reply.redirect('/', 303)
    }),
  )

  app.post('/acting/stop', { preHandler: anyLogin }, async ({ auth, session, log }, reply) => {
    if (auth.actingAs !== undefined) {
      delete session.data.actingAs
      await session.regenerate()
      log.warn({ admin: auth.self.username, target: auth.actingAs }, 'an admin stopped acting as a user')
    }
    return reply.redirect('/', 303)
  })
}
