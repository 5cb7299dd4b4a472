// Run by tracers.test.js, with a tracer's name and a JSON object of URLs by driver. For each driver it logs in, writes,
// lists and logs out inside a span. It prints all that the tracer would have sent, by driver.
import { createRequire } from 'node:module'

const require = createRequire(import.meta.url)
const [tracerName, urls] = process.argv.slice(2)

/** Each starts a tracer at its defaults. It returns a function that traces some work, and resolves to what was recorded. */
const TRACERS = {
  OpenTelemetry() {
    const { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-node')
    const exporter = new InMemorySpanExporter()
    const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
    provider.register()
    for (const [name, Name] of Object.entries({ ioredis: 'IORedis', redis: 'Redis', pg: 'Pg' }))
      new (require(`@opentelemetry/instrumentation-${name}`)[`${Name}Instrumentation`])().setTracerProvider(provider)
    return async work => {
      exporter.reset()
      await provider.getTracer('app').startActiveSpan('work', span => work().finally(() => span.end()))
      await provider.forceFlush()
      return exporter
        .getFinishedSpans()
        .map(({ name, attributes, events, status }) => [name, attributes, events, status])
    }
  },
  Sentry() {
    const Sentry = require('@sentry/node')
    const envelopes = []
    const transport = () => ({ send: async envelope => (envelopes.push(envelope), {}), flush: async () => true })
    Sentry.init({ dsn: 'http://key@127.0.0.1/1', transport, tracesSampleRate: 1 })
    return async work => {
      await Sentry.startSpan({ name: 'work' }, work)
      await Sentry.flush(10_000)
      return envelopes.splice(0)
    }
  },
}

const traced = TRACERS[tracerName]()
// The tracers patch a driver as `require` loads it.
for (const name of ['ioredis', 'redis', 'redis4', 'pg']) require(name)
const { connect } = await import('../../support/clients.js')
const { cookieOf, sessionApp } = await import('../../support/app.js')

const recorded = {}
for (const [driver, url] of Object.entries(JSON.parse(urls))) {
  const { store, close } = await connect[driver](url)
  const { app, run, now } = await sessionApp({ teardown() {} }, { store, storeTimeout: '20s' })
  const statuses = []
  const sent = await traced(async () => {
    const login = await run('', ({ session }) => session.login({ username: 'private-user', token: 'private-token' }))
    // A later write is no login, and also names the user that the stored record must have.
    now.advance(1000)
    const write = await run(cookieOf(login), ({ session }) => ((session.data.note = 'private-note'), 'done'))
    const { length } = await app.sessions.list('private-user')
    const logout = await run(cookieOf(login), ({ session }) => session.destroy())
    statuses.push(login.statusCode, write.statusCode, length, logout.statusCode)
  })
  recorded[driver] = { statuses, sent: JSON.stringify(sent) }
  await app.close()
  await close()
}
process.stdout.write(JSON.stringify(recorded), () => process.exit())
