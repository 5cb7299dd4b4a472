// The plugins, tracers and hosts that our promises are tested beside. To add one, add an entry:
// - `add(app)` registers it. It is called once before our plugins, and in another process after them.
// - `orders` lists only `before` or `after`, if the other cannot be.
// - `preload()` runs before or after our package is imported, and ahead of the app.
// - `create(options)` makes the app, and `start(app)` returns a function like `fetch`. Both have defaults.

import { createRequire } from 'node:module'

const plugin = (name, options) => ({
  add: async app => void (await app.register((await import(name)).default, options)),
})

const withMiddleware = name => ({
  async add(app) {
    await plugin(name).add(app)
    app.use((_request, response, next) => (response.setHeader('x-middleware', 'ran'), next()))
  },
})

const sentry = options => ({
  async preload() {
    const transport = () => ({ send: async () => ({}), flush: async () => true })
    ;(await import('@sentry/node')).init({ dsn: 'http://key@127.0.0.1/1', transport, ...options })
  },
  async add(app) {
    if (!app.hasRequestDecorator('opentelemetry')) throw new Error('Sentry has not instrumented the app')
  },
})

/** It patches what `require('fastify')` returns, and then defines `addHook` anew on each app. */
const instrumentationFastify = {
  preload: async () => new (await import('@opentelemetry/instrumentation-fastify')).FastifyInstrumentation(),
  create(options) {
    const app = createRequire(import.meta.url)('fastify')(options)
    if (!app.addHook.__wrapped) throw new Error('OpenTelemetry has not instrumented the app')
    return app
  },
}

/** It ignores `private`, so the manual says to leave guarded routes out of it. */
const lcache = {
  async add(app) {
    const { GUARDED_PATHS } = await import('./site.js')
    await app.register(createRequire(import.meta.url)('fastify-lcache').default, { excludeRoutes: GUARDED_PATHS })
  },
}

function nest() {
  let adapter, application
  return {
    async create(options) {
      adapter = new (await import('@nestjs/platform-fastify')).FastifyAdapter(options)
      return adapter.getInstance()
    },
    async add() {
      const [{ Module }, { NestFactory }] = [await import('@nestjs/common'), await import('@nestjs/core')]
      class Root {
        configure(consumer) {
          consumer.apply((_request, _response, next) => next()).forRoutes('*path')
        }
      }
      Module({})(Root)
      application = await NestFactory.create(Root, adapter, { logger: false })
    },
    async start() {
      await application.listen(0, '127.0.0.1')
      const url = await application.getUrl()
      return (path, options) => fetch(url + path, options)
    },
  }
}

function lambda() {
  let handler
  return {
    add: async app =>
      void (handler = (await import('@fastify/aws-lambda')).default(app, { enforceBase64: () => true })),
    start: () =>
      async function invoke(rawPath, { method = 'GET', headers } = {}) {
        const answer = await handler({ version: '2.0', rawPath, headers, requestContext: { http: { method } } }, {})
        const pairs = [...Object.entries(answer.headers), ...(answer.cookies ?? []).map(line => ['set-cookie', line])]
        return new Response(Buffer.from(answer.body, 'base64'), { status: answer.statusCode, headers: pairs })
      },
  }
}

export const NEIGHBOURS = {
  nothing: { orders: ['before'] },
  '@sentry/node': sentry(),
  '@sentry/node, tracing': sentry({ tracesSampleRate: 1 }),
  '@fastify/otel': {
    add: async app =>
      void (await app.register(new (await import('@fastify/otel')).FastifyOtelInstrumentation().plugin())),
  },
  '@opentelemetry/instrumentation-fastify': instrumentationFastify,
  'fastify-lcache': lcache,
  '@nestjs/platform-fastify': nest(),
  '@fastify/aws-lambda': lambda(),
  '@fastify/express': withMiddleware('@fastify/express'),
  '@fastify/middie': withMiddleware('@fastify/middie'),
  '@fastify/passport': {
    // It refuses to boot ahead of a session plugin.
    orders: ['after'],
    async add(app) {
      const passport = new (await import('@fastify/passport')).Authenticator()
      await app.register(passport.initialize()).register(passport.secureSession())
    },
  },
  '@fastify/compress': plugin('@fastify/compress', { threshold: 0 }),
  '@fastify/etag': plugin('@fastify/etag'),
  '@fastify/helmet': plugin('@fastify/helmet'),
  '@fastify/multipart': plugin('@fastify/multipart', { attachFieldsToBody: true }),
  '@fastify/under-pressure': plugin('@fastify/under-pressure', { maxHeapUsedBytes: 2 ** 32 }),
  '@fastify/request-context': plugin('@fastify/request-context'),
}
