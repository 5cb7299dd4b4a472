import type { Guard } from '../../types/guard.js'

/** Inject it into a Nest guard of your own, when a decision needs a service or a resolver's arguments. */
export abstract class AuthSuite {
  /**
   * Judges a call, or a gateway's socket, by today's session and rights. Resolves to the narrowed object, or rejects with
   * the exception that `@Allow` would have thrown.
   *
   * @example
   * const { username } = await this.suite.admit(context, loggedIn)
   */
  abstract admit<User>(contextOrSocket: object, guard: Guard<User>): Promise<User>
}
