import type { FastifyRequest } from 'fastify'
import { denyByDefault, loginRedirect, session, type SessionStore } from 'fastify-auth-suite'
import fastifyPlugin from 'fastify-plugin'
import { browserName } from './browser-name.js'
import { type Credentials, db, type User } from './db.js'

/** What the session stores. */
interface Visitor {
  username?: string
  stamp?: number
  formerStamp?: number | undefined
  actingAs?: string | undefined
  browser?: string
}

/** What `request.auth` holds after a login. It is read from the database on each request. */
export interface Login {
  /** Who logged in. An admin who acts as someone else stays the session's user. */
  self: User
  actingAs: string | undefined
  /** Whose rights count. That is nobody's if the admin may no longer act as that user. */
  user: User | undefined
}

declare module 'fastify-auth-suite' {
  interface AuthTypes {
    session: Visitor
    login: Login
  }
}

/** Each change of password replaces the user's stamp, and so ends the sessions that do not have the new one. */
export const hasStamp = (data: Visitor, user: User) => [data.stamp, data.formerStamp].includes(user.stamp)

async function toAuth(data: Visitor): Promise<Login | false> {
  const { username = '', actingAs } = data
  const self = await db.findUser(username)
  if (!self || !hasStamp(data, self)) return false
  if (actingAs === undefined) return { self, actingAs, user: self }
  return { self, actingAs, user: self.admin ? await db.findUser(actingAs) : undefined }
}

export function logIn(request: FastifyRequest, { username, stamp }: Credentials, remember = false): Promise<void> {
  const browser = browserName(request.headers['user-agent'])
  // A second login of the same user keeps the session's data, so name each field that must go.
  const fields = { username, stamp, browser, formerStamp: undefined, actingAs: undefined }
  return request.session.login(fields, remember ? { expiration: '30d' } : {})
}

export interface AuthOptions {
  production: boolean
  store: SessionStore
}

// Without fastify-plugin, these plugins would cover only this function's scope, which has no routes.
export const auth = fastifyPlugin<AuthOptions>(async (app, { production, store }) => {
  // A route with no guard stops the boot, unless it is marked public.
  await app.register(denyByDefault)
  await app.register(loginRedirect, { to: '/login' })
  await app.register(session, {
    identify: data => data.username,
    toAuth,
    store,
    // Safari drops Secure cookies even on localhost. Without "remember me", the cookie ends when the browser closes.
    cookie: { name: production ? '__Host-session' : 'session', secure: production, persistent: false },
  })
})
