import { sessionCookie } from 'fastify-auth-suite/testing'
import { session } from 'fastify-auth-suite'
import { createApp, loggedIn, tick } from '../../../support/app.js'

/** In acme, ann is the owner and bob a member. In zeta, bob is the owner. `asked` lists the queries. */
export async function tenants(t, app = createApp(t)) {
  await app.register(session, { identify: data => data.username, cookie: { name: 'sid' } })
  const roles = new Map(Object.entries({ 'ann/acme': 'owner', 'bob/acme': 'member', 'bob/zeta': 'owner' }))
  const asked = []
  function findNow(user, org) {
    asked.push(`${user}/${org}`)
    return roles.has(`${user}/${org}`) ? row(user, org, roles.get(`${user}/${org}`)) : undefined
  }
  const find = (user, org) => tick().then(() => findNow(user, org))
  const member = loggedIn.load((auth, request) => find(auth.username, request.params.org))
  const owner = member.permit((_auth, _request, membership) => membership.role === 'owner')
  const as = async (username, more) => ({ cookie: await sessionCookie(app, { username, ...more }) })
  const get = async (user, url, options) => app.inject({ url, headers: user ? await as(user) : {}, ...options })
  return { app, roles, asked, find, findNow, member, owner, as, get }
}

export const row = (user, org, role) => ({ user, org, role })
export const outcome = response => [response.statusCode, response.json().code]

export function codeOf(work) {
  try {
    work()
    return 'no error'
  } catch (error) {
    return error.code
  }
}
