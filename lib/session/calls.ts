import { WatchedPromise } from '../async/watched-promise.js'
import { announceFailure } from '../reporting/audit.js'
import type { AuthState } from '../auth/state.js'
import { asError, errors } from '../reporting/errors.js'
import { surviving } from '../reporting/survive.js'

/** Runs one request's calls to `request.session` in order, and remembers their failures for the final save. */
export class CallQueue {
  /** Resolves when the last call has finished. It is `undefined` while none is under way. */
  running: Promise<void> | undefined
  /** The 503 of a call that the store failed, until a later call succeeds. */
  storeFailure: Error | undefined
  /** A call has been rejected with a 409, since the session had ended. */
  hasDroppedCall = false
  readonly #state: AuthState
  readonly #failed: { call: { readonly isAwaited: boolean }; error: Error }[] = []
  readonly #callbackFailures: Error[] = []

  constructor(state: AuthState) {
    this.#state = state
  }

  /** The error of the first failed call that the app has still not awaited, if there is one. */
  get unawaitedFailure(): Error | undefined {
    return this.#failed.find(({ call }) => !call.isAwaited)?.error
  }

  /** Records that a 503 came from `toAuth` and not from the store, so the final save still runs and sends its cookie. */
  blameCallback(error: Error): void {
    this.#callbackFailures.push(error)
  }

  /** Fails the response with an error that the app's call will not reject with. */
  failResponse(error: Error): void {
    this.#failed.push({ call: { isAwaited: false }, error })
    this.#report(error)
  }

  #report(error: Error): void {
    this.#state.reply.log.error({ err: error }, 'a session call failed')
    announceFailure(error, this.#state)
  }

  /** Starts `action` now, or once the calls before it have finished, and returns the promise for the app. */
  add<Result>(action: () => Promise<Result>): Promise<Result> {
    const result = this.running?.then(action) ?? action()
    const call = WatchedPromise.of(result)
    const leave = (): void => {
      if (this.running === running) this.running = undefined
    }
    const running = result.then(
      () => {
        this.storeFailure = undefined
        leave()
      },
      (thrown: unknown) => {
        const error = asError(thrown)
        if (error instanceof errors.Unavailable && !this.#callbackFailures.includes(error)) this.storeFailure = error
        if (!call.isAwaited) this.#failed.push({ call, error })
        if (error instanceof errors.SessionEnded) this.hasDroppedCall = true
        if (error instanceof errors.Unavailable) this.#report(error)
        // `await` calls `then` a microtask late, and a call that fails at once is here before that.
        else if (!call.isAwaited)
          queueMicrotask(surviving(this.#state.reply.log, () => call.isAwaited || this.#report(error)))
        leave()
      },
    )
    this.running = running
    return call
  }
}
