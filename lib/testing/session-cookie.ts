import type { SessionFields } from '../../types/auth.js'
import { errors } from '../reporting/errors.js'
import { contentOf } from '../session/data/content.js'
import { TrackedData } from '../session/data/tracked.js'
import { formatCredential, newId } from '../session/records/credential.js'
import { createSession } from '../session/records/storage.js'
import { registrationsIn } from '../session/registry.js'

/**
 * Stores a session with these fields, and returns the `Cookie` header that opens it. It readies the app, so call it once
 * all routes are declared. Name the cookie if the app has several sessions.
 *
 * @example
 * const cookie = await sessionCookie(app, { username: 'member' })
 * const response = await app.inject({ url: '/me', headers: { cookie } })
 */
export async function sessionCookie(
  app: { server: object; ready(): PromiseLike<unknown> },
  fields: SessionFields,
  cookieName?: string,
): Promise<string> {
  await app.ready()
  const [found, another] = registrationsIn(app).filter(
    each => (cookieName ?? each.settings.cookie.name) === each.settings.cookie.name,
  )
  if (found === undefined || another !== undefined) {
    throw new errors.InvalidUse(
      'sessionCookie() needs an app with one session plugin, or the name of one of its cookies',
    )
  }
  const { settings } = found
  const content = contentOf(settings, new TrackedData(fields, Infinity).baseline)
  const write = { ...content, baseline: '{}', via: 'cookie' as const, mayExtend: true, headersHaveLeft: false }
  const plan = await createSession(settings, write, newId())
  if (plan === 'nothing-to-store') throw new errors.InvalidUse('sessionCookie() needs at least one field to store')
  return `${settings.cookie.name}=${formatCredential({ id: plan.record.id, secret: plan.newSecret ?? '' })}`
}
