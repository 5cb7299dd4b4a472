import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import { authObject, AuthState, isNobody } from '../auth/state.js'
import { after } from '../async/awaitable.js'
import type { RequestSession } from './request-session.js'
import type { SessionSettings } from './settings.js'

/** After this many changes by other requests, a refused session counts as ended for this request. */
const MOST_ROUNDS = 3

/**
 * Asks the app's `toAuth` about a logged-in session. Returns `true` if it accepts the user, or if there is nothing to ask.
 * Returns `false` if the request no longer has that user. It throws if `toAuth` or the store fails, and ends nothing then.
 */
export function checkUser(
  settings: SessionSettings,
  session: RequestSession,
  request: FastifyRequest,
  round = 1,
): Awaitable<boolean> {
  if (settings.toAuth === undefined || session.user === null) return true
  // It gets a copy, so that a callback such as `data => Object.assign(data, { row })` cannot get the row saved.
  const copy = session.copyOfStored()
  return after(settings.toAuth(copy.data, request), auth => {
    if (isNobody(auth)) return askAgainIfChanged(settings, session, request, round)
    const isOnlyChecked = auth === copy.data && !copy.isDirty
    session.acceptUser(isOnlyChecked ? undefined : authObject('toAuth', auth))
    return true
  })
}

async function askAgainIfChanged(
  settings: SessionSettings,
  session: RequestSession,
  request: FastifyRequest,
  round: number,
): Promise<boolean> {
  // A request that only reads leaves it to the user's next ordinary request to end the session.
  const mayEnd = AuthState.of(request)?.readOnly === undefined
  if (mayEnd && (await session.refuseUser()) === 'done') return false
  if (mayEnd && round < MOST_ROUNDS && (await session.reload())) return checkUser(settings, session, request, round + 1)
  session.giveUp()
  return false
}
