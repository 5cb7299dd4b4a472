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
  const shared = [...optionsOf(exported.get('tokenVerifier')), 'toAuth']
  const ownerOf = (owner, option) => (/Token$|^tokenVerifier/.test(owner) && shared.includes(option) ? 'tokens' : owner)
  return [
    ...exported,
    ...prefixed('g.', typeNamed('Guard')),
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
    ).map(option => `${ownerOf(name, option)}: ${option}`),
  ])
}

t.test(
  'the reference has a heading for every export, option, method and route setting, and for nothing else',
  async t => {
    t.strictSame([...sections.keys()].sort(), [...new Set(expectedHeadings())].sort())
  },
)

t.test('each entry of the reference has an example, and each option its default', async t => {
  for (const [title, text] of sections) {
    t.match(text, /```ts|Example:\s`/, title)
    if (title.includes(':')) t.match(text, /^(Default: |Required\.)/m, title)
  }
})

t.test("the reference's one-line examples compile", async t => {
  const lastParameter = {
    tokens: 'BearerTokenOptions',
    config: "import('fastify').FastifyContextConfig",
    guardSockets: 'Parameters<typeof guardSockets>[3]',
    'g.load': 'Parameters<typeof loggedIn.load>[1]',
    'g.watch': 'Parameters<typeof loggedIn.watch>[2]',
    'request.session.login': "Parameters<Session['login']>[1]",
    'app.sessions.revokeAll': "Parameters<Sessions['revokeAll']>[1]",
  }
  const lines = [...sections].flatMap(([title, text]) => {
    const example = /Example:\s`(.*)`/.exec(text)?.[1]
    const [owner, option] = title.split(': ')
    if (option === undefined) return example === undefined ? [] : [`void (${example})`]
    const type =
      lastParameter[owner] ?? `Required<Parameters<typeof ${owner}>> extends [...unknown[], infer Last] ? Last : never`
    return [`void ({ ${example} } satisfies Partial<${type}>)`]
  })
  const imports = entries.map(
    ([path, symbols]) =>
      `import ${QUALIFIED[path] ? `* as ${QUALIFIED[path]}` : `{ ${symbols.map(({ name, flags }) => (flags & ts.SymbolFlags.Value ? name : `type ${name}`))} }`} from 'fastify-auth-suite${path.slice(1)}'`,
  )
  const examples = [...imports, "import bcrypt from 'bcrypt'", 'declare const record: SessionRecord', ...lines].join(
    '\n',
  )
  t.ok(lines.length > 150)
  t.equal(compile({ context: readPage('test/docs/context.txt'), examples }), '')
})
