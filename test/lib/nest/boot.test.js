import { session } from 'fastify-auth-suite'
import { firstValueFrom } from 'rxjs'
import { io as dial } from 'socket.io-client'
import t from 'tap'
import { loggedIn } from '../../support/app.js'
import { freePort } from '../../support/processes.js'
import { onEachRelease } from './releases.js'
import { decorated, nestSite } from './site.js'

const quiet = { logger: false, abortOnError: false }
const register = app => app.register(session, { identify: data => data.username })

await onEachRelease(t, ['microservices', 'websockets', 'platform-express'], (t, nest) => {
  const { Allow, AuthOf, AuthSuiteModule, Controller, Get, MessagePattern, NestFactory, Public } = nest
  const rootWith = (parts, options) =>
    decorated([nest.Module({ ...parts, imports: [AuthSuiteModule.forRoot({ register, ...options })] })])
  const boot = (t, parts) => nestSite(t, nest, () => parts)
  const overTcp = async () => ({
    transport: nest.Transport.TCP,
    options: { host: '127.0.0.1', port: await freePort() },
  })

  t.test('wrong options, a second import and Express each stop the boot, and name the fix', async t => {
    for (const options of [
      { fallback: () => true },
      { fallback: undefined },
      { every: 5 },
      { register: 1 },
      { fallbak: 1 },
    ])
      await t.rejects(boot(t, { options }), { code: 'AUTH_INVALID_OPTION', message: Object.keys(options)[0] })
    t.throws(() => AuthSuiteModule.forRootAsync({}), /useFactory/)
    await t.rejects(boot(t, { imports: [AuthSuiteModule.forRoot({ register })] }), /imported twice/)
    await t.rejects(boot(t, { options: { register() {} } }), /found no mechanism/)
    const onExpress = await NestFactory.create(rootWith(), new nest.ExpressAdapter(), quiet)
    await t.rejects(onExpress.init(), /Pass new FastifyAdapter\(\)/)
  })

  t.test('a decorator throws at once if it gets no guard, or stands where Nest runs none', async t => {
    t.throws(() => Allow(() => true), /takes a guard/)
    t.throws(() => AuthOf(undefined), /is an import circular/)
    class Pages {
      static list() {}
    }
    t.throws(() => Allow(loggedIn)(Pages, 'list'), /static method/)
    t.throws(() => Allow(loggedIn)(Pages.prototype, 'field'), /property/)
    t.throws(() => AuthOf(loggedIn)(Pages, undefined, 0), /constructor/)
  })

  t.test(
    "forRootAsync injects into its factory, and register has finished when NestFactory's create resolves",
    async t => {
      const Settings = decorated([nest.Module({ providers: [{ provide: 'key', useValue: 'id' }], exports: ['key'] })])
      const useFactory = async key => ({ register: app => void app.register(session, { identify: data => data[key] }) })
      const auth = [AuthSuiteModule.forRootAsync({ imports: [Settings], inject: ['key'], useFactory })]
      await boot(t, { auth, main: app => t.ok(app.getHttpAdapter().getInstance().hasDecorator('sessions')) })
    },
  )

  t.test('an app with no HTTP server boots, and registers nothing', async t => {
    let count = 0
    const providers = [decorated([nest.WebSocketGateway()])]
    const root = rootWith({ providers }, { register: () => count++, fallback: loggedIn })
    await (await NestFactory.createApplicationContext(root, quiet)).close()
    t.equal(count, 0)
  })

  t.test('a guarded handler is refused if the module is missing', async t => {
    const Pages = decorated([Controller()], { me: [[Get(), Allow(loggedIn)], () => 'secret'] })
    const s = await boot(t, { controllers: [Pages], auth: [] })
    t.equal((await s.get('/')).statusCode, 500)
    t.match(s.serverErrors()[0], /need AuthSuiteModule\.forRoot\(\)/)
  })

  t.test('a handler whose function was replaced keeps its guards, or is refused if it has lost its name', async t => {
    const Jobs = decorated([Public()], { guarded: [[Allow(loggedIn)], () => 'ran'], open: [[], () => 'ran'] })
    const s = await boot(t, { providers: [Jobs] })
    const [jobs, creator] = [s.nest.get(Jobs), s.nest.get(nest.ExternalContextCreator)]
    const call = handler => creator.create(jobs, handler, 'open', ...Array(5), 'queue')({ auth: { username: 'root' } })
    t.equal(await call(jobs.open.bind(jobs)), 'ran')
    await t.rejects(call(jobs.guarded.bind(jobs)), /This queue call has no request/)
    await t.rejects(
      call(() => jobs.guarded()),
      /its guards are unknown/,
    )
  })

  const answer = (pattern, ...more) => [[MessagePattern(pattern), ...more], () => 'ran']
  const controllers = [
    decorated([Controller()], { guarded: answer('guarded', Allow(loggedIn)) }),
    decorated([Controller()], { plain: answer('plain'), open: answer('open', Public()) }),
  ]
  async function outcomes(t, settings) {
    const client = nest.ClientProxyFactory.create(settings)
    const send = pattern => firstValueFrom(client.send(pattern, { auth: { username: 'root' } })).catch(() => 'refused')
    return Promise.all(['guarded', 'plain', 'open'].map(send)).finally(() => client.close())
  }

  t.test("a microservice's handler is refused with a reason, unless it is @Public()", async t => {
    const [settings, logged] = [await overTcp(), []]
    const logger = { log() {}, warn() {}, error: error => logged.push(error.message ?? error) }
    const root = rootWith({ controllers }, { fallback: loggedIn })
    const service = await NestFactory.createMicroservice(root, { ...settings, ...quiet, logger })
    t.teardown(() => service.close())
    await service.listen()
    t.strictSame(await outcomes(t, settings), ['refused', 'refused', 'ran'])
    t.match(logged, Array(2).fill(/This rpc call has no request.*@Public\(\)/))
  })

  t.test("a hybrid app's microservice gets its own app's fallback, though Nest runs no global guard there", async t => {
    for (const options of [{ fallback: loggedIn }, {}, { fallback: loggedIn }]) {
      const settings = await overTcp()
      await boot(t, { controllers, options, main: app => app.connectMicroservice(settings).listen() })
      t.strictSame(await outcomes(t, settings), ['refused', options.fallback ? 'refused' : 'ran', 'ran'])
    }
  })

  t.test("each server that a hybrid app's microservice gives a gateway is guarded, whichever starts first", async t => {
    for (const isAppFirst of [false, true]) {
      const [settings, servers] = [await overTcp(), new Set()]
      const providers = [decorated([nest.WebSocketGateway()], { afterInit: [[], server => void servers.add(server)] })]
      async function main(app) {
        app.connectMicroservice(settings, { inheritAppConfig: true, deferInitialization: true })
        if (isAppFirst) await app.init()
        await app.startAllMicroservices()
      }
      const s = await boot(t, { providers, main })
      const ports = [...servers].flatMap(server => server.httpServer?.address()?.port ?? [])
      t.ok(ports.length > 0)
      for (const port of ports) {
        const answers = []
        for (const extraHeaders of [{}, await s.logIn()]) {
          const options = { forceNew: true, reconnection: false, transports: ['polling'], extraHeaders }
          const socket = dial(`http://127.0.0.1:${port}`, options)
          answers.push(
            await new Promise(resolve =>
              socket.on('connect', () => resolve('in')).on('connect_error', error => resolve(error.data?.code)),
            ),
          )
          socket.close()
        }
        t.strictSame(answers, ['AUTH_UNAUTHORIZED', 'in'])
      }
    }
  })

  t.test('a gateway that cannot be guarded stops the boot', async t => {
    const gateway = (options, methods) => ({ providers: [decorated([nest.WebSocketGateway(options)], methods)] })
    await t.rejects(boot(t, gateway({ connectionStateRecovery: {} })), /connectionStateRecovery/)
    await t.rejects(boot(t, gateway({}, { handleConnection: [[Allow(loggedIn)], () => {}] })), /on the gateway's class/)

    const providers = [decorated([nest.WebSocketGateway(), Allow(loggedIn)])]
    await t.rejects(boot(t, { providers, auth: [] }), /need AuthSuiteModule\.forRoot\(\)/)
    const made = { provide: 'made', useFactory: () => new providers[0]() }
    const beside = [decorated([Controller(), Allow(loggedIn)])]
    await t.rejects(boot(t, { providers: [made], controllers: beside, auth: [] }), /need AuthSuiteModule/)

    const unknown = { create: () => ({}), bindClientConnect() {}, close() {}, dispose() {} }
    const main = app => void app.useWebSocketAdapter(unknown)
    await t.rejects(boot(t, { ...gateway(), main }), /Serve it with Nest's adapter for socket.io or ws/)
    const root = rootWith(gateway(), { fallback: loggedIn })
    const service = await NestFactory.createMicroservice(root, { ...(await overTcp()), ...quiet })
    t.teardown(() => service.close())
    main(service)
    await t.rejects(service.listen(), /cannot be guarded in a microservice/)
  })
})

t.test("a key of Nest's metadata that has been renamed stops the boot", async t => {
  const { checkKey } = await import('../../../dist/lib/nest/private-names.js')
  const { SetMetadata } = await import('@nestjs/common')
  t.throws(() => checkKey('__sse__', SetMetadata('renamed', true)), /cannot find __sse__/)
})

// Both releases keep their GraphQL types in one global, so this test stays apart from the others that use GraphQL.
t.test('a guard on an object type or an interface stops the boot, since Nest would skip it', async t => {
  const nest = {}
  for (const name of ['common', 'core', 'platform-fastify', 'graphql', 'apollo'])
    Object.assign(nest, await import(`@nestjs/${name}`))
  Object.assign(nest, await import('fastify-auth-suite/nest'))
  const imports = [nest.GraphQLModule.forRoot({ driver: nest.ApolloDriver, typeDefs: 'type Query { me: String }' })]
  for (const decorator of [nest.ObjectType(), nest.InterfaceType()]) {
    decorated([decorator, nest.Allow(loggedIn)])
    await t.rejects(
      nestSite(t, nest, () => ({ imports })),
      /runs no guard for the type Decorated/,
    )
    nest.TypeMetadataStorage.clear()
  }
})
