import { AsyncResource } from 'node:async_hooks'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { WatchOptions } from '../../types/guard.js'
import { announceRefusal } from '../reporting/audit.js'
import { authenticateReadOnly } from '../auth/read-only.js'
import type { AuthState } from '../auth/state.js'
import { Timeout, within } from '../async/awaitable.js'
import { asError, errors, unauthorized, unavailable } from '../reporting/errors.js'
import { isClosed } from '../http/headers.js'
import { Options } from '../options/options.js'
import type { AppRecord } from './records/app.js'
import { ScopeRecord } from './records/scope.js'
import { awaitRule, enterByCall } from './rules/forms.js'
import { freshCopyOf } from './rules/progress.js'
import type { KeepAnswer, Rule } from './rules/rule.js'
import { schedule } from './schedule.js'

/** A predicate that never answered would leave its connection open for ever. */
const PREDICATE_TIMEOUT = 5000

/** A response that waits behind a pipelined one has no socket yet, so only its request shows that the client has left. */
const isGone = (reply: FastifyReply): boolean => isClosed(reply) || reply.request.raw.socket?.destroyed

/** Publishes the events for a refusal that the watch has made, and not its guard. */
function announced(error: Error, state: AuthState, rule: Rule): Error {
  announceRefusal(error, state, rule.name)
  return error
}

async function judgeInTime(rule: Rule, state: AuthState, keep: KeepAnswer): Promise<void> {
  try {
    await within(PREDICATE_TIMEOUT, "A watched guard's predicate", awaitRule(rule, state, keep))
  } catch (error) {
    throw error instanceof Timeout ? announced(unavailable(error), state, rule) : error
  }
}

/** One call of `g.watch`. Each check runs the mechanisms again on a copy of the request, and then the guard. */
class Watch {
  readonly #rule: Rule
  readonly #every: number
  readonly #app: AppRecord
  /** The session's user, if that is who opened the connection. */
  readonly #user: string | null | undefined
  /** A shared timer starts each check, and the app's callbacks must still see their own request's async context. */
  readonly #context = new AsyncResource('fastify-auth-suite', { requireManualDestroy: true })
  /** It is dropped when the watch stops, so that a check that is still scheduled keeps no request alive. */
  #running: { readonly state: AuthState; readonly onEnd: (error: Error) => unknown } | undefined

  constructor(rule: Rule, state: AuthState, onEnd: (error: Error) => unknown, every: number) {
    this.#rule = rule
    this.#every = every
    this.#user = state.proof === state.session ? state.session?.user : undefined
    this.#running = { state, onEnd }
    this.#app = ScopeRecord.of(state.reply.server).app
    this.#app.closeListeners.add(this.#onAppClosed)
    if (this.#app.isClosed) queueMicrotask(this.#onAppClosed)
    // The first check comes at a random time, so that connections that were opened together are not checked together.
    this.#follow(judgeInTime(rule, state, 'if-unchanged'), every * (0.5 + Math.random() / 2))
  }

  readonly stop = (): void => {
    this.#running = undefined
    this.#app.closeListeners.delete(this.#onAppClosed)
  }

  /** A closed app may have closed its store too, so a connection that outlives it can no longer be checked. */
  readonly #onAppClosed = (): void =>
    this.#context.runInAsyncScope(() => void this.#end(unavailable(new Error('The app has closed'))))

  /** Returns the state of the watched request, or nothing once there is no connection to watch. */
  #stateIfOpen(): AuthState | undefined {
    const state = this.#running?.state
    const connection = state?.readOnly ? state.readOnly.connection : state?.reply
    if (state && !(connection && isGone(connection))) return state
    this.stop()
    return undefined
  }

  #follow(check: Promise<unknown>, delay: number): void {
    check.then(
      () => this.#running && schedule(this.#tick, delay, this.#every),
      (error: unknown) => this.#end(asError(error)),
    )
  }

  readonly #tick = (): void => this.#context.runInAsyncScope(() => this.#follow(this.#check(), this.#every))

  async #check(): Promise<void> {
    const state = this.#stateIfOpen()
    if (state === undefined) return
    const watched = state.reply.request
    const fresh = await authenticateReadOnly(freshCopyOf(watched), {
      isUnrouted: state.readOnly?.isUnrouted === true,
      watched,
    })
    if (this.#running) await judgeInTime(this.#rule, fresh, 'never')
    // The credentials that opened the connection have lapsed, and the guard has accepted others, or accepts visitors too.
    const hasLostSession = typeof this.#user === 'string' && fresh.session?.user !== this.#user
    if (hasLostSession || (state.source !== undefined && fresh.source !== state.source))
      throw announced(fresh.unavailable ?? unauthorized(fresh.reason), fresh, this.#rule)
  }

  async #end(error: Error): Promise<void> {
    const running = this.#running
    try {
      if (this.#stateIfOpen() === undefined) return
      this.stop()
      await running?.onEnd(error)
    } catch (err) {
      running?.state.reply.log.error({ err }, 'the callback of watch() failed')
    }
  }
}

/** `g.watch`. Returns the function that stops it. */
export function watchRule(
  rule: Rule,
  request: FastifyRequest,
  onEnd: (error: Error) => unknown,
  options: WatchOptions = {},
): () => void {
  const state = enterByCall('watch', request)
  if (typeof onEnd !== 'function')
    throw new errors.InvalidUse('watch() takes a callback, such as () => socket.close(1008)')
  return new Watch(rule, state, onEnd, new Options('watch', options, ['every']).timeout('every', '10s')).stop
}
