import { EventEmitter, on } from 'node:events'
import { setTimeout } from 'node:timers/promises'
import { bearerToken, customAuth, tokenSigner } from 'fastify-auth-suite'
import WebSocket from 'ws'
import { listen, loggedIn, sessionApp } from '../../support/app.js'
import { secret } from '../../support/tokens.js'

export const often = { every: '50ms' }
export const tokenFor = (sub, jti = sub) => tokenSigner({ secret })({ sub, jti })

/** It reads `headers` at each attempt, as a browser reads its cookies. */
export const socketWith = headers =>
  class extends WebSocket {
    constructor(url, protocols) {
      super(url, protocols, { headers })
    }
  }

/**
 * An app with sessions, revocable tokens, and a header that only its proxy may set. `setUp` adds a framework to it.
 * `checks` counts the runs of its mechanisms, and `sources` the feeds that are being read.
 */
export async function stage(t, setUp) {
  const s = { admins: new Set(['root']), revoked: new Set(), news: new EventEmitter().setMaxListeners(0), checks: 0 }
  s.admin = loggedIn
    .load(() => !s.isHidden, { otherwise: 404 })
    .permit(async ({ username }) => {
      if (s.adminFault) throw s.adminFault
      return s.admins.has(username)
    })
  /** Greets at once, and then speaks only when `s.news` does. */
  s.feed = async function* (name) {
    const events = on(s.news, 'news')
    yield name
    for await (const [text] of events) yield text
  }
  const proxyUser = ({ headers }) => (s.checks++, headers['x-proxy-user'] && { username: headers['x-proxy-user'] })
  const site = await sessionApp(t, {
    slow: true,
    async setUp(app) {
      s.app = app
      await app.register(bearerToken, {
        secret,
        isRevoked: ({ jti }) => s.revoked.has(jti),
        toAuth: ({ sub }) => ({ username: sub }),
      })
      await app.register(customAuth, { authenticate: proxyUser })
      await setUp?.(s)
    },
  })
  const url = await listen(site.app)
  return Object.assign(s, {
    url,
    wsUrl: url.replace('http', 'ws'),
    store: site.store,
    logIn: async (username = 'member') => ({ cookie: await site.start({ username }) }),
    logOut: (username = 'member') => site.app.sessions.revokeAll(username),
    serverErrors: () => site.app.logs.filter(line => JSON.parse(line).level >= 50),
    /** Says whether the mechanisms go unasked for several intervals of a watch. */
    async isQuiet() {
      const { checks } = s
      return setTimeout(250).then(() => s.checks === checks)
    },
  })
}

/** Resolves to a call's answer, and to the number of times that the sessions' store was read for it. */
export async function withReads({ store }, call) {
  store.calls.length = 0
  return [await call(), store.calls.filter(method => method === 'load').length]
}
