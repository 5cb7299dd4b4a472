// Builds the login example in this process, so that a test can reach its database and hold a request half-way.
import { hashPassword, memoryStore } from 'fastify-auth-suite'
import { sessionCookie } from 'fastify-auth-suite/testing'
import { register } from 'tsx/esm/api'
import { latch } from '../support/app.js'

register()
const { buildApp } = await import('../../examples/login/app.ts')
export const { db } = await import('../../examples/login/db.ts')

export const PASSWORD = 'first-password'
const hash = await hashPassword(PASSWORD)
let count = 0

/** Replaces a function of the database until the test ends. `replacement` gets the real function first. */
export function replace(t, name, replacement) {
  const real = db[name]
  db[name] = (...args) => replacement(real, ...args)
  t.teardown(() => void (db[name] = real))
}

/** Holds the next call of a function of the database, before it runs or, with `after`, once it has its answer. */
export function holdNext(t, name, { after = false } = {}) {
  const gate = latch()
  let calls = 0
  replace(t, name, async (real, ...args) => {
    if (calls++ > 0) return real(...args)
    const early = after && (await real(...args))
    await gate.wait()
    return after ? early : real(...args)
  })
  return gate
}

export async function loginApp(t) {
  const store = memoryStore()
  const app = await buildApp({ production: false, store, demoAccounts: [] })
  app.log.level = 'silent'
  t.teardown(() => app.close())

  /** A client with a cookie jar and an address of its own. With a form, it posts. */
  function visitor(cookie = '') {
    const remoteAddress = `127.0.${++count >> 8}.${count & 255}`
    async function send(url, form, headers) {
      const post = form && { method: 'POST', payload: String(new URLSearchParams(form)) }
      const type = form && { 'content-type': 'application/x-www-form-urlencoded' }
      const sent = { cookie: send.cookie, ...type, ...headers }
      const response = await app.inject({ url, remoteAddress, ...post, headers: sent })
      const [set] = response.cookies
      if (set) send.cookie = `${set.name}=${set.value}`
      return { status: response.statusCode, headers: response.headers, text: response.body }
    }
    send.status = async (...args) => (await send(...args)).status
    return Object.assign(send, { cookie })
  }

  /** One more session of this user. */
  async function sessionOf(username) {
    return Object.assign(visitor(await sessionCookie(app, { username, stamp: 1 })), { username })
  }

  /** A client that is logged in to a new account. */
  async function user(role = 'member') {
    const username = `${role}-${++count}`
    await db.addUser({ username, admin: role === 'admin', hash, stamp: 1 })
    return sessionOf(username)
  }

  /** Changes the stored record of each of a user's sessions, in place of waiting. */
  async function editSessions(username, change) {
    for (const { id } of await app.sessions.list(username)) {
      const record = await store.load(id)
      await store.save({ ...record, ...change, version: record.version + 1 }, record.version)
    }
  }

  return { app, store, visitor, user, sessionOf, editSessions }
}
