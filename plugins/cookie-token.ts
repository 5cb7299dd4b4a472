import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import { lineage } from '../lib/auth/per-app.js'
import { COOKIE_ATTRIBUTES, COOKIE_NAME, cookieAttributes, CookieWriter } from '../lib/http/cookie-writer.js'
import { crossSiteCheck } from '../lib/http/cross-site.js'
import { HTTP_NAME } from '../lib/http/headers.js'
import { explainFormerJwtCalls } from '../lib/migration/former-decorators.js'
import { Options } from '../lib/options/options.js'
import { tokenAuthenticator, TOKEN_OPTIONS } from '../lib/token/authenticate.js'
import { chooseCookie, TokenCookie } from '../lib/token/cookie.js'
import { onceLogger } from '../lib/reporting/warn-once.js'
import { addMechanism } from '../lib/wiring/add-mechanism.js'
import { cookieSerializer } from '../lib/wiring/cookie-serializer.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { CookieTokenOptions } from '../types/token.js'

const byScope = new WeakMap<object, TokenCookie[]>()

const cookiesIn = (scope: object): TokenCookie[] => lineage(scope).flatMap(each => byScope.get(each) ?? [])

function decorate(app: FastifyInstance, cookie: TokenCookie): void {
  byScope.set(app, [...(byScope.get(app) ?? []), cookie])
  if (app.hasReplyDecorator('setTokenCookie')) return
  app.decorateReply('setTokenCookie', function (token, name) {
    chooseCookie(cookiesIn(this.server), name).set(this, token)
    return this
  })
  app.decorateReply('clearTokenCookie', function (name) {
    chooseCookie(cookiesIn(this.server), name).clear(this)
    return this
  })
}

/**
 * Verifies a JSON Web Token in a cookie. An expired or invalid one counts as absent, and is cleared in the browser.
 * Set it with `reply.setTokenCookie(token)`, and clear it with `reply.clearTokenCookie()`.
 *
 * @example
 * await app.register(cookieToken, { cookieName: '__Host-token', secret })
 */
export const cookieToken: FastifyPluginAsync<CookieTokenOptions> = definePlugin('cookieToken', async (app, given) => {
  const options = new Options('cookieToken', given, ['cookieName', 'cookie', 'csrf', ...TOKEN_OPTIONS])
  const name =
    options.text('cookieName', HTTP_NAME, COOKIE_NAME) ?? options.fail('cookieName', "is required: pass '__Host-token'")
  const attributes = cookieAttributes(options.nested('cookie', given.cookie ?? {}, COOKIE_ATTRIBUTES), name)
  const writer = new CookieWriter(name, attributes, await cookieSerializer(app), onceLogger(app.log))
  const cookie = new TokenCookie(writer, tokenAuthenticator(options, app, `cookie ${name}`), options.clock('now'))
  decorate(app, cookie)
  explainFormerJwtCalls(app)
  addMechanism(app, cookie, crossSiteCheck(options))
})
