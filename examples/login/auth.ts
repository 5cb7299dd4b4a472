import { guard, hashPassword } from 'fastify-auth-suite'

export interface Visitor {
  username?: string
  admin?: boolean
  browser?: string
  visits: number
}
type LoggedIn = Visitor & { username: string }
type Admin = LoggedIn & { admin: true }

declare module 'fastify-auth-suite' {
  interface AuthTypes {
    session: Visitor
  }
}

export const loggedIn = guard((auth): auth is LoggedIn => auth.username !== undefined).named('loggedIn')
export const admin = loggedIn.permit((auth): auth is Admin => auth.admin === true).named('admin')
// Someone who finds the browser unlocked must not be able to lock its owner out.
export const justLoggedIn = loggedIn.recent('10m')

// Your database goes here. It holds hashes, never passwords.
export const accounts = new Map([
  ['member', { admin: false, passwordHash: await hashPassword('member-password') }],
  ['admin', { admin: true, passwordHash: await hashPassword('admin-password') }],
])
