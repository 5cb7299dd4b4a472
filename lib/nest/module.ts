import { type DynamicModule, type FactoryProvider, Inject, type ModuleMetadata } from '@nestjs/common'
import { APP_GUARD, APP_INTERCEPTOR, HttpAdapterHost, ModulesContainer } from '@nestjs/core'
import { Options } from '../options/options.js'
import { AuthSuite } from './auth-suite.js'
import { NestApp } from './nest-app.js'
import type { AuthSuiteModuleOptions } from './settings.js'

interface AsyncModuleOptions {
  /** The modules that export what `inject` names. */
  imports?: ModuleMetadata['imports']
  /** The providers that are passed to `useFactory`. */
  inject?: FactoryProvider['inject']
  useFactory: (...providers: never[]) => AuthSuiteModuleOptions | Promise<AuthSuiteModuleOptions>
}

const OPTIONS = Symbol('AuthSuiteModuleOptions')

/** Calls an app's steps from Nest's hooks. It is a module of its own, so that these methods are not exported. */
class AuthSuiteHooks {
  readonly #app: NestApp

  constructor(app: NestApp) {
    this.#app = app
  }

  /** Nest awaits only this hook before it declares routes. `onModuleInit` comes after them. */
  configure(): Promise<void> {
    return this.#app.configure()
  }

  onModuleInit(): void {
    this.#app.checkClasses()
  }
}
Inject(NestApp)(AuthSuiteHooks, undefined, 0)

/**
 * Registers the mechanisms on Nest's Fastify instance, and enforces the decorators and the fallback. Import it once,
 * in the root module.
 *
 * @example
 * AuthSuiteModule.forRoot({ register: app => app.register(session, options), fallback: loggedIn })
 */
// eslint-disable-next-line @typescript-eslint/no-extraneous-class -- Nest knows a module by its class
export class AuthSuiteModule {
  /** Takes the options themselves. */
  static forRoot(options: AuthSuiteModuleOptions): DynamicModule {
    return AuthSuiteModule.forRootAsync({ useFactory: () => options })
  }

  /** Takes the options from a factory, which may use other providers. */
  static forRootAsync(options: AsyncModuleOptions): DynamicModule {
    const read = new Options('AuthSuiteModule.forRootAsync', options, ['imports', 'inject', 'useFactory'])
    const useFactory = read.requiredCallback('useFactory', 'a function that returns the options')
    const create = (...args: Parameters<typeof NestApp.create>) => NestApp.create(...args)
    const hooks: DynamicModule = {
      module: AuthSuiteHooks,
      imports: options.imports ?? [],
      exports: [AuthSuite],
      providers: [
        { provide: OPTIONS, inject: options.inject ?? [], useFactory },
        { provide: NestApp, inject: [OPTIONS, HttpAdapterHost, ModulesContainer], useFactory: create },
        { provide: AuthSuite, useExisting: NestApp },
        { provide: APP_GUARD, inject: [NestApp], useFactory: (app: NestApp) => app.enforcer },
        { provide: APP_INTERCEPTOR, inject: [NestApp], useFactory: (app: NestApp) => app.enforcer },
      ],
    }
    return { module: AuthSuiteModule, global: true, imports: [hooks], exports: [AuthSuiteHooks] }
  }
}
