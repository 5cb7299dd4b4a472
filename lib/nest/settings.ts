import type { FastifyInstance } from 'fastify'
import type { DenyByDefaultOptions, WatchOptions } from '../../types/guard.js'
import type { Duration } from '../../types/time.js'
import { hookRules } from '../guards/rules/known-functions.js'
import { Options } from '../options/options.js'
import type { AnyGuard } from './marks.js'

/** The options of `AuthSuiteModule.forRoot`, and what the factory of `forRootAsync` returns. */
export interface AuthSuiteModuleOptions {
  /** Registers the mechanisms, and any other plugin of this package. */
  register: (app: FastifyInstance) => unknown
  /** Guards each handler that has no `@Allow`, `@AuthOf`, `@Loaded` or `@Public()`. */
  fallback?: NonNullable<DenyByDefaultOptions['fallback']>
  /** How often each connection and stream is checked again. The default is `'10s'`. */
  every?: Duration | undefined
}

export interface ModuleSettings {
  readonly register: (app: FastifyInstance) => unknown
  readonly fallback: AnyGuard | undefined
  readonly watchOptions: WatchOptions
}

export function readSettings(given: AuthSuiteModuleOptions): ModuleSettings {
  const options = new Options('AuthSuiteModule', given, ['register', 'fallback', 'every'])
  const register = options.requiredCallback('register', 'app => app.register(session, options)')
  // A circular import makes a guard `undefined`, and that must not open every handler.
  if ('fallback' in given && !hookRules.has(given.fallback as object))
    options.fail('fallback', 'must be a guard. Is an import circular? For no fallback, leave the option out')
  options.timeout('every', '10s')
  return { register, fallback: given.fallback as AnyGuard | undefined, watchOptions: { every: given.every } }
}
