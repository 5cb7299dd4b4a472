import { sessionCookie } from 'fastify-auth-suite/testing'
import { admin, loggedIn, sessionApp } from '../support/app.js'
import { runBlock } from '../support/markdown.js'

export const FOREIGN = { origin: 'https://evil.example' }

/** The guard, with a `watch` that checks every 30 ms where the manual's waits ten seconds. */
function hurried(g) {
  const copy = g.named('hurried')
  return Object.assign(copy, { watch: (request, onEnd) => g.watch(request, onEnd, { every: '30ms' }) })
}

/** Runs the block of the integrations page that holds this text. */
export const printed = (text, given) =>
  runBlock('docs/integrations.md', text, { loggedIn: hurried(loggedIn), admin: hurried(admin), ...given })

/** The headers of each kind of client, and the means to log one out or to take the store down. */
export async function peopleOf(app, store) {
  const as = async fields => ({ cookie: await sessionCookie(app, fields) })
  return {
    member: await as({ username: 'member' }),
    boss: await as({ username: 'boss', admin: true }),
    logOut: () => app.sessions.revokeAll('member'),
    async demote() {
      const [record] = await store.inner.listByUser('boss')
      await store.inner.save({ ...record, version: record.version + 1, data: '{"username":"boss"}' }, record.version)
    },
    async inOutage(work) {
      store.before.load = () => Promise.reject(new Error('down'))
      return work().finally(() => delete store.before.load)
    },
  }
}

/** A listening app with sessions, to which `setUp` has added an integration. */
export async function site(t, setUp) {
  const { app, store, now } = await sessionApp(t, { slow: true, setUp })
  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  return { app, store, now, url, wsUrl: url.replace('http', 'ws'), ...(await peopleOf(app, store)) }
}
