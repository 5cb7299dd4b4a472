// The tests that hold for both of Nest's GraphQL drivers.
import { createClient } from 'graphql-ws'
import { loggedIn } from '../../support/app.js'
import { testRules } from '../adapters/rules.js'
import { socketWith, withReads } from '../adapters/stage.js'
import { decorated, nestSite } from './site.js'

const typeDefs = `
  type Query { me: String, plain: String, report: String, person: Person }
  type Mutation { spend: Int }
  type Person { name: String, pay: String }
  type Subscription { news: String, audit: String }`

function clientOf(t, s, headers = {}, connectionParams) {
  const [url, webSocketImpl] = [`${s.wsUrl}/graphql`, socketWith(headers)]
  // The client would close a socket that has no subscription left, and so hide a watch that was left on it.
  const client = createClient({ url, webSocketImpl, connectionParams, lazyCloseTimeout: 60_000 })
  t.teardown(() => (client.terminate(), client.dispose()).catch?.(() => {}))
  const codeOf = errors => errors[0]?.extensions?.code ?? errors[0]?.message ?? `closed with ${errors.code}`
  return {
    async call(name) {
      for await (const { data, errors } of client.iterate({ query: `{ ${name} }` }))
        return errors ? codeOf(errors) : data[name]
    },
    follow(name = 'news') {
      const feed = { got: [] }
      const error = errors => (feed.refusal = codeOf(errors))
      const next = ({ data, errors }) => (errors ? error(errors) : feed.got.push(data[name]))
      feed.stop = client.subscribe({ query: `subscription { ${name} }` }, { next, error, complete() {} })
      return feed
    },
  }
}

export function testResolvers(t, nest, name, driverOptions) {
  const { Allow, AuthOf, Public, Query, ResolveField, Resolver, Subscription } = nest
  async function start(t, options, more) {
    const s = await nestSite(t, nest, s => {
      const feed = (field, guard) => [
        [Subscription(field, { resolve: text => text })],
        user => s.feed(user.username),
        AuthOf(guard),
      ]
      const Api = decorated([Resolver('Person')], {
        me: [[Query('me')], user => user.username, AuthOf(loggedIn)],
        plain: [[Query('plain')], () => 'plain'],
        report: [[Query('report'), Allow(s.admin)], () => 'for admins'],
        person: [[Query('person'), Public()], () => ({})],
        name: [[ResolveField('name')], () => 'Ann'],
        news: feed('news', loggedIn),
        audit: feed('audit', s.admin),
      })
      const imports = [nest.GraphQLModule.forRoot({ typeDefs, ...driverOptions, ...options })]
      return { imports, providers: [Api, ...(more?.(s) ?? [])] }
    })
    // mercurius logs whatever `subscribe` throws, and a Nest guard can refuse only by throwing.
    const isRefusedSubscription = line => name === 'mercurius' && /"path":\["(news|audit)"\].*"AUTH_/.test(line)
    const { serverErrors } = s
    s.serverErrors = () => serverErrors().filter(line => !isRefusedSubscription(line))
    s.client = (headers, params) => clientOf(t, s, headers, params)
    s.query = async (query, headers) => (await s.get('/graphql', headers, { method: 'POST', body: { query } })).json()
    return s
  }
  testRules(t, name, start)

  t.test('a query reads the store once, however many guarded resolvers it meets', async t => {
    const s = await start(t)
    const headers = await s.logIn('root')
    t.strictSame(await withReads(s, () => s.query('{ me plain report }', headers)), [
      { data: { me: 'root', plain: 'plain', report: 'for admins' } },
      1,
    ])
  })

  t.test("a context that is one shared object never serves a stranger as its first caller's user", async t => {
    const shared = { region: 'north' }
    for (const context of [shared, () => shared]) {
      const s = await start(t, { context })
      t.strictSame(await s.query('{ me report }', await s.logIn('root')), {
        data: { me: 'root', report: 'for admins' },
      })
      const { data, errors } = await s.query('{ plain report }')
      t.strictSame(data, { plain: null, report: null })
      t.strictSame(
        [errors.map(error => error.extensions.code), s.serverErrors()],
        [Array(2).fill('AUTH_UNAUTHORIZED'), []],
      )
    }
  })

  t.test("a field's guard is enforced or stops the boot, and the fallback spares fields", async t => {
    const pay = s => [decorated([Resolver('Person')], { pay: [[ResolveField('pay'), Allow(s.admin)], () => '100'] })]
    await t.rejects(start(t, {}, pay), /Decorated\.pay is a guarded field.*fieldResolverEnhancers/)
    await t.rejects(
      nestSite(t, nest, s => ({ providers: pay(s), auth: [] })),
      /need AuthSuiteModule\.forRoot\(\)/,
    )
    const s = await start(t, { fieldResolverEnhancers: ['guards'] }, pay)
    const person = async headers => (await s.query('{ person { name pay } }', headers)).data.person
    t.strictSame(await person(), { name: 'Ann', pay: null })
    t.strictSame(await person(await s.logIn('root')), { name: 'Ann', pay: '100' })
  })

  t.test('a subscription that is sent as a plain request never reaches its option `resolve`', async t => {
    const Pay = s =>
      decorated([Resolver()], {
        pay: [[Subscription('pay', { resolve: () => '100' }), Allow(s.admin)], () => s.feed()],
      })
    const s = await start(t, { typeDefs: typeDefs.replace('news:', 'pay: String, news:') }, s => [Pay(s)])
    t.notMatch(JSON.stringify(await s.query('subscription { pay }')), '"100"')
  })

  t.test("a federation's reference resolver, or a type's, stops the boot if Nest would skip its guard", async t => {
    const withMethod = methods => start(t, {}, () => [decorated([Resolver('Person')], methods)])
    await t.rejects(withMethod({ find: [[nest.ResolveReference()], () => ({})] }), /fieldResolverEnhancers/)
    await t.rejects(withMethod({ __resolveType: [[ResolveField(), Allow(loggedIn)], () => ''] }), /runs no guard/)
  })

  t.test(`${name}: each field of a mutation gets a row of its own from @Loaded`, async t => {
    let tickets = 2
    const spend = [[nest.Mutation('spend')], left => (tickets--, left), nest.Loaded(loggedIn.load(async () => tickets))]
    const s = await start(t, {}, () => [decorated([Resolver()], { spend })])
    t.strictSame((await s.query('mutation { a: spend b: spend c: spend }', await s.logIn())).data, {
      a: 2,
      b: 1,
      c: null,
    })
  })
}
