import type { FastifyPluginAsync } from 'fastify'
import { kLoginPage, redirectThrownRefusal } from '../lib/guards/rules/refusal.js'
import { Options } from '../lib/options/options.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { LoginRedirectOptions } from '../types/guard.js'

/**
 * Turns a guard's 401 into a 303 to `to?next=…` when a browser is navigating. API clients keep their 401.
 *
 * @example
 * await app.register(loginRedirect, { to: '/login' })
 */
export const loginRedirect: FastifyPluginAsync<LoginRedirectOptions> = definePlugin('loginRedirect', (app, given) => {
  const options = new Options('loginRedirect', given, ['to'])
  const what = "a path such as '/login', or a full URL, in ASCII and with no #fragment"
  const to = options.text('to', /^(\/(?!\/)|https?:\/\/)[!"$-~]*$/, what) as string | undefined
  if (Object.hasOwn(app, kLoginPage)) options.fail('to', 'is already set in this scope. Use a child scope for another')
  app.decorate(kLoginPage, to ?? options.fail('to', `is required: pass ${what}`))
  app.addHook('onSend', redirectThrownRefusal)
})
