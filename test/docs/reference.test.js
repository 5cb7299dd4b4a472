import { createRequire } from 'node:module'
import t from 'tap'
import ts from 'typescript'
import { compile, packageTypes } from '../support/compile.js'
import { readPage } from '../support/markdown.js'

const { checker, entries, exportsOf } = packageTypes()
// These two export the same names, so the reference puts the subpath in front.
const QUALIFIED = { './trpc': 'trpc', './graphql': 'graphql' }
const exported = new Map(
  entries.flatMap(([path, symbols]) =>
    symbols.map(symbol => [[QUALIFIED[path] ?? [], symbol.name].flat().join('.'), symbol]),
  ),
)
const sections = new Map(
  [...readPage('docs/reference.md').matchAll(/^####? (.*)\n((?:(?!#).*\n)*)/gm)].map(([, title, text]) => [
    title,
    text,
  ]),
)

const TOKEN_OWNERS = ['bearerToken', 'cookieToken', 'webToken', 'tokenVerifier']
/** A heading such as `session, cookieToken: csrf, csrf.trustedOrigins` stands for each option of each owner. */
function entriesOf(title) {
  const [names, options] = title.split(': ').map(part => part.split(', '))
  const owners = names.flatMap(name => (name === 'tokens' ? TOKEN_OWNERS : name))
  const all = options === undefined ? owners : owners.flatMap(owner => options.map(option => `${owner}: ${option}`))
  return all.filter(entry => entry !== 'tokenVerifier: toAuth') // The page names this exception.
}

const isOurs = symbol => symbol.declarations?.some(each => !each.getSourceFile().fileName.includes('node_modules'))
const membersOf = type =>
  (type.isUnion() ? type.types : [type])
    .flatMap(each => each.getProperties())
    .filter(isOurs)
    .filter(({ name }) => /^[a-z]/.test(name))
const typeNamed = name => checker.getDeclaredTypeOfSymbol(exported.get(name))

/** Returns the names of the options in a function's last parameter, with those inside `cookie` and `csrf`. */
function optionsOf(symbol) {
  const signature = checker.getNonNullableType(checker.getTypeOfSymbol(symbol)).getCallSignatures()[0]
  const parameter = signature?.parameters.find(({ name }) => /^(opts|options|backend)$/.test(name))
  return (parameter ? membersOf(checker.getTypeOfSymbol(parameter)) : []).flatMap(option => [
    option.name,
    ...(/^(cookie|csrf)$/.test(option.name) ? membersOf(checker.getTypeOfSymbol(option)) : []).map(
      ({ name }) => `${option.name}.${name}`,
    ),
  ])
}

function expectedHeadings() {
  const fastify = exportsOf(createRequire(import.meta.url).resolve('fastify/fastify.d.ts'))
  const merged = name => checker.getDeclaredTypeOfSymbol(fastify.find(each => each.name === name))
  const prefixed = (prefix, type) => membersOf(type).map(symbol => [prefix + symbol.name, symbol])
  return [
    ...exported,
    ...prefixed('g.', typeNamed('LoadingGuard')),
    ...prefixed('request.session.', typeNamed('Session')),
    ...prefixed('app.sessions.', typeNamed('Sessions')),
    ...prefixed('store.', typeNamed('SessionStore')),
    ...prefixed('AuthSuiteModule.', checker.getTypeOfSymbol(exported.get('AuthSuiteModule'))),
    ...prefixed('suite.', typeNamed('AuthSuite')),
    ...prefixed('request.', merged('FastifyRequest')),
    ...prefixed('reply.', merged('FastifyReply')),
    ...prefixed('app.', merged('FastifyInstance')),
    ...prefixed('config: ', merged('FastifyContextConfig')),
  ].flatMap(([name, symbol]) => [
    name,
    ...(symbol.flags & (ts.SymbolFlags.Function | ts.SymbolFlags.Variable | ts.SymbolFlags.Method)
      ? optionsOf(symbol)
      : []
    ).map(option => `${name}: ${option}`),
  ])
}

t.test(
  'the reference has a heading for every export, option, method and route setting, and for nothing else',
  async t => {
    t.strictSame([...sections.keys()].flatMap(entriesOf).sort(), [...new Set(expectedHeadings())].sort())
  },
)

t.test('each entry of the reference has an example, unless that would only repeat its name', async t => {
  const isType = name => exported.has(name) && !(exported.get(name).flags & ts.SymbolFlags.Value)
  // The methods of a store are for implementing, and the page on custom stores shows that.
  const takesNothing =
    /^(request.session.(confirm|regenerate|destroy|save|reload)|app.sessions.clearExpired|openapiSecurity)$/
  for (const [title, text] of sections)
    if (!/:|^store\./.test(title) && !takesNothing.test(title) && !entriesOf(title).every(isType))
      t.match(text, /```ts|Example:\s`/, title)
})

t.test("the reference's one-line examples compile", async t => {
  const lines = [...sections].flatMap(([title, text]) => {
    const example = /Example:\s`(.*)`/.exec(text)?.[1]
    if (example === undefined) return []
    if (!title.includes(':')) return [`void (${example})`]
    return entriesOf(title).map(
      entry => `void ({ ${example} } satisfies Partial<OptionsOf<typeof ${entry.split(':')[0]}>>)`,
    )
  })
  const imports = entries.map(
    ([path, symbols]) =>
      `import ${QUALIFIED[path] ? `* as ${QUALIFIED[path]}` : `{ ${symbols.map(({ name, flags }) => (flags & ts.SymbolFlags.Value ? name : `type ${name}`))} }`} from 'fastify-auth-suite${path.slice(1)}'`,
  )
  const examples = [
    ...imports,
    "import { MemoryStore } from 'express-session'",
    'type OptionsOf<F extends (...args: never) => unknown> = Required<Parameters<F>> extends [...unknown[], infer Last] ? Last : never',
    'declare const secret: string, hashes: Map<string, string>',
    'declare const backend: { get(id: string): SessionRecord; set(id: string, record: SessionRecord): void; prune(): void }',
    ...lines,
  ].join('\n')
  t.ok(lines.length > 60)
  t.equal(compile({ context: readPage('test/docs/context.txt'), examples }), '')
})
