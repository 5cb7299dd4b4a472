import { guard } from 'fastify-auth-suite'

export interface Visitor {
  username?: string
  admin?: boolean
}
export type LoggedIn = Visitor & { username: string }
export type Admin = LoggedIn & { admin: true }

declare module 'fastify-auth-suite' {
  interface AuthTypes {
    session: Visitor
  }
}

export const loggedIn = guard((auth): auth is LoggedIn => auth.username !== undefined)
export const admin = loggedIn.permit((auth): auth is Admin => auth.admin === true).named('admin')
