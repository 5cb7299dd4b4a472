import type { ArgumentsHost } from '@nestjs/common'
import type { AbstractHttpAdapter, HttpAdapterHost, ModulesContainer } from '@nestjs/core'
import type { FastifyInstance } from 'fastify'
import type { Guard } from '../../types/guard.js'
import { checkGuard } from '../adapters/caller.js'
import { WatchedPromise } from '../async/watched-promise.js'
import { errors, unauthorized } from '../reporting/errors.js'
import { requestReader } from '../wiring/raw-auth.js'
import { AuthSuite } from './auth-suite.js'
import { callerOf, type ServingApp } from './callers.js'
import { GatewayConnection, logger } from './connection.js'
import { classesIn, listed } from './container.js'
import { Enforcer, type EnforcingApp } from './enforcer.js'
import { forCall, forGateway, forHttp } from './exceptions.js'
import { guardGateways, prepareGateways, refuseServedGateways } from './gateways.js'
import { kindOf } from './graphql-context.js'
import { type AnyGuard, refuseCopiedHandlers } from './marks.js'
import { extendFallback } from './microservices.js'
import { checkKey, checkRelease, KEYS } from './private-names.js'
import { hasGraphql, prepareResolvers } from './resolvers.js'
import { declareRoutes, labelRoutes } from './routes.js'
import { type AuthSuiteModuleOptions, type ModuleSettings, readSettings } from './settings.js'

type ErrorHandler = (error: unknown, ...rest: unknown[]) => unknown

/** The cross-site check, a failed save and Fastify's own guards refuse outside Nest's pipeline, through this handler. */
function translateOuterRefusals(adapter: AbstractHttpAdapter): void {
  const setErrorHandler = adapter.setErrorHandler.bind(adapter)
  adapter.setErrorHandler = (handler: ErrorHandler, prefix?: string): unknown =>
    setErrorHandler((error: unknown, ...rest: unknown[]) => handler(forHttp(error), ...rest), prefix)
}

/** One app's state, and the steps of its boot. Nothing of it is kept on a class. */
export class NestApp extends AuthSuite implements EnforcingApp {
  readonly fallback: AnyGuard | undefined
  readonly enforcer: Enforcer = new Enforcer(this)
  serving: ServingApp | undefined
  readonly #settings: ModuleSettings
  readonly #host: HttpAdapterHost
  readonly #modules: ModulesContainer
  #registration: Promise<void> | undefined

  private constructor(settings: ModuleSettings, host: HttpAdapterHost, modules: ModulesContainer) {
    super()
    this.fallback = settings.fallback
    this.#settings = settings
    this.#host = host
    this.#modules = modules
  }

  /** Runs while Nest makes the providers, and so before it reads the metadata of any handler. */
  static async create(options: AuthSuiteModuleOptions, host: HttpAdapterHost, modules: ModulesContainer) {
    const app = new NestApp(readSettings(options), host, modules)
    if (listed(modules, 'providers').filter(({ token }) => token === NestApp).length > 1)
      throw new errors.InvalidUse('AuthSuiteModule is imported twice. It is global, so keep the one in the root module')
    await checkRelease()
    for (const { type } of listed(modules, 'controllers')) if (type) labelRoutes(type)
    prepareGateways(modules)
    if (app.fallback !== undefined) extendFallback(modules, app.enforcer)
    // With NestFactory the adapter is there already, and the plugins must precede whatever main.ts adds. A testing module
    // gets its adapter later.
    if (host.httpAdapter?.getType() === 'fastify') await app.#register(app.#attach())
    return app
  }

  /** Runs once Nest has made the gateways' servers, and before it declares routes. */
  async configure(): Promise<void> {
    const serving = this.#attach()
    // A gateway with a port of its own is listening already, so nothing may be awaited ahead of this.
    guardGateways(this.#modules, serving)
    await this.#register(serving)
    if (!hasGraphql(this.#modules)) return
    await prepareResolvers(this.#modules, this.fallback)
    const { authContext } = await import('../adapters/graphql.js')
    this.serving = { ...serving, graphql: authContext(this.#fastify, serving.watchOptions) }
  }

  /** Runs in every app. With no HTTP adapter, Nest never calls `configure`. */
  checkClasses(): void {
    refuseCopiedHandlers(classesIn(this.#modules, 'providers', 'controllers'))
    if (!this.#host.httpAdapter) refuseServedGateways(this.#modules, this.fallback)
  }

  get #fastify(): FastifyInstance {
    return this.#host.httpAdapter.getInstance<FastifyInstance>()
  }

  #attach(): ServingApp {
    if (this.#host.httpAdapter.getType() !== 'fastify') {
      throw new errors.InvalidUse(
        'AuthSuiteModule needs Fastify. Pass new FastifyAdapter() to NestFactory.create() or createNestApplication()',
      )
    }
    const { fallback, watchOptions } = this.#settings
    return (this.serving ??= { read: requestReader('AuthSuiteModule', this.#fastify), fallback, watchOptions })
  }

  #register({ fallback }: ServingApp): Promise<void> {
    const register = async (): Promise<void> => {
      checkKey(KEYS.routeConfig, (await import('@nestjs/platform-fastify')).RouteConfig({}))
      declareRoutes(this.#fastify, fallback)
      translateOuterRefusals(this.#host.httpAdapter)
      await this.#settings.register(this.#fastify)
      // The app may not have awaited its plugins.
      await this.#fastify.after()
    }
    return (this.#registration ??= register())
  }

  admit<User>(from: object, guard: Guard<User>): Promise<User> {
    return WatchedPromise.of(this.#admit(from, guard), error => logger.error(error))
  }

  async #admit<User>(from: object, guard: Guard<User>): Promise<User> {
    checkGuard('admit', guard)
    const call = typeof (from as Partial<ArgumentsHost>)?.getArgs === 'function' ? (from as ArgumentsHost) : undefined
    try {
      const caller = call ? await callerOf(call, this.serving) : GatewayConnection.of(from)?.caller
      if (caller === undefined) throw unauthorized('missing')
      return (await caller.admit(guard, call ? kindOf(call) : 'call')).auth
    } catch (error) {
      throw call ? forCall(call, error) : forGateway(error)
    }
  }
}
