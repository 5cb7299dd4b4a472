import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import type { Awaitable } from '../../types/time.js'
import { errors } from '../reporting/errors.js'
import { isObject } from '../options/options.js'
import { onceLogger } from '../reporting/warn-once.js'

/** Fastify's own options of `register`, and one of fastify-cli's test helper. @fastify/autoload passes them to every plugin. */
const REGISTER_OPTIONS = ['prefix', 'logLevel', 'logSerializers', 'skipOverride']

function withoutRegisterOptions<Given extends object>(name: string, app: FastifyInstance, options: Given): Given {
  if (!isObject(options) || !REGISTER_OPTIONS.some(key => key in options)) return options
  if (options.prefix && options.prefix !== '/') {
    onceLogger(app.log)(
      `a prefix does not limit ${name}: it acts on every route of the scope that registers it. To limit it, ` +
        `write app.register(async scope => { await scope.register(${name}, …); … }, { prefix })`,
    )
  }
  return Object.fromEntries(Object.entries(options).filter(([key]) => !REGISTER_OPTIONS.includes(key))) as Given
}

/** Makes a plugin that acts on the scope that registers it. */
export function definePlugin<Options extends object>(
  name: string,
  setUp: (app: FastifyInstance, options: Options) => Awaitable<void>,
): FastifyPluginAsync<Options> {
  const plugin: FastifyPluginAsync<Options> = async (app, options) => {
    if (typeof app?.addHook !== 'function') throw new errors.InvalidUse(`Write app.register(${name}, options)`)
    await setUp(app, withoutRegisterOptions(name, app, options))
  }
  return fastifyPlugin(plugin, { name: `fastify-auth-suite/${name}`, fastify: '5.x' })
}
