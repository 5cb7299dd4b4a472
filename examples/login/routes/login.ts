import { randomInt } from 'node:crypto'
import type { FastifyInstance } from 'fastify'
import { hashPassword, safeReturnPath } from 'fastify-auth-suite'
import { logIn } from '../auth.js'
import { db } from '../db.js'
import type { DemoAccount } from '../demo.js'
import { form, newName, newPassword, text } from '../forms.js'
import { anyLogin, notActing } from '../guards.js'
import { confirmPage, loginPage, signUpPage } from '../pages/login.js'
import { byAddress } from '../throttle.js'

type Query = { Querystring: { next?: unknown; confirm?: unknown } }
type Form = { Body: { username: string; password: string; remember?: unknown; next?: unknown } }

export function loginRoutes(app: FastifyInstance, { demoAccounts }: { demoAccounts: DemoAccount[] }): void {
  const open = { config: { public: true } }
  const config = { public: true, ...byAddress }

  app.get<Query>('/login', open, (request, reply) => {
    const { next, confirm } = request.query
    // A form's POST gets no `next`. The forms that are most likely to need the password again are on the sessions page.
    if (confirm && notActing.allows(request)) return confirmPage(reply, { next: next ?? '/sessions' })
    if (anyLogin.allows(request)) return reply.redirect(safeReturnPath(next), 303)
    return loginPage(reply, demoAccounts, { next })
  })

  const loginForm = form({ username: text(30), password: text(200) })
  app.post<Form>('/login', { schema: loginForm, config }, async (request, reply) => {
    const { username, password, remember, next } = request.body
    const credentials = await app.tryPassword(request, username, password)
    const problem = 'Wrong username or password.'
    if (!credentials) return loginPage(reply.code(401), demoAccounts, { username, remember, next, problem })
    await logIn(request, credentials, Boolean(remember))
    return reply.redirect(safeReturnPath(next), 303)
  })

  app.post<{ Body: { password: string; next?: unknown } }>(
    '/confirm',
    { schema: form({ password: text(200) }), config: byAddress },
    notActing.handle(async (request, reply) => {
      const { password, next } = request.body
      // Anyone can use up the account's guesses, and that must not keep its owner from ending a thief's session.
      const key = `session ${request.session.id}`
      const credentials = await app.tryPassword(request, request.auth.user.username, password, key)
      if (!credentials) return confirmPage(reply.code(401), { next, problem: 'Wrong password.' })
      await request.session.confirm()
      return reply.redirect(safeReturnPath(next), 303)
    }),
  )

  app.get('/sign-up', open, (request, reply) =>
    anyLogin.allows(request) ? reply.redirect('/', 303) : signUpPage(reply, {}),
  )

  const signUpForm = form({ username: newName, password: newPassword })
  app.post<Form>('/sign-up', { schema: signUpForm, config }, async (request, reply) => {
    const { username, password } = request.body
    // The stamp is random, so that a session of an earlier user of this name does not fit the new account.
    const account = { username, admin: false, hash: await hashPassword(password), stamp: randomInt(1, 2 ** 47) }
    if (!(await db.addUser(account))) return signUpPage(reply.code(409), { username, problem: 'That name is taken.' })
    await logIn(request, account)
    return reply.redirect('/', 303)
  })

  app.post('/logout', open, async (request, reply) => {
    await request.session.destroy()
    return reply.redirect('/login', 303)
  })
}
