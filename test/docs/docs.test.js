import { existsSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import ts from 'typescript'
import { errors } from '../../dist/lib/errors.js'
import { blocksOf, PAGES, readPage } from '../support/markdown.js'
import { ROOT } from '../support/processes.js'

const OPTIONS = {
  strict: true,
  noEmit: true,
  skipLibCheck: true,
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ES2023,
  types: ['node'],
}

/** Compiles texts as if they were files in this folder, and gives the errors. */
function compile(texts) {
  const files = new Map(
    Object.entries(texts).map(([name, text]) => [join(import.meta.dirname, `${name}.ts`), `${text}\nexport {}`]),
  )
  const host = ts.createCompilerHost(OPTIONS)
  host.readFile = path => files.get(path) ?? ts.sys.readFile(path)
  return ts.formatDiagnostics(ts.getPreEmitDiagnostics(ts.createProgram([...files.keys()], OPTIONS, host)), host)
}

t.test('every TypeScript block compiles', async t => {
  const blocks = PAGES.flatMap(page =>
    blocksOf(page, 'ts').map((text, index) => [`${page.replace('/', '-')}-${index}`, text]),
  )
  // A whole program stands alone. An excerpt may use the names in context.txt.
  const isWhole = ([, text]) => text.includes('Fastify()')
  for (const block of blocks.filter(isWhole)) t.equal(compile(Object.fromEntries([block])), '', block[0])
  const excerpts = blocks.filter(block => !isWhole(block))
  t.ok(excerpts.length > 15)
  t.equal(compile({ context: readPage('test/docs/context.txt'), ...Object.fromEntries(excerpts) }), '')
  t.match(compile({ broken: "import { gaurd } from 'fastify-auth-suite'" }), /no exported member/)
})

t.test('every link leads somewhere, and every test that is cited exists', async t => {
  for (const page of PAGES) {
    for (const [, label, path, anchor] of readPage(page).matchAll(/\[([^\]]+)\]\((?!https:)([^)#]*)#?([^)]*)\)/g)) {
      const target = path === '' ? join(ROOT, page) : join(ROOT, dirname(page), path)
      if (!t.ok(existsSync(target), `${page}: ${path}`)) continue
      const text = readFileSync(target, 'utf8')
      const anchors = [...text.matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      )
      if (anchor) t.ok(anchors.includes(anchor), `${page}: #${anchor}`)
      if (path.endsWith('.test.js')) t.ok(text.includes(label.replaceAll('\\', '')), label)
    }
  }
})

t.test('the errors page lists exactly the codes that exist', async t => {
  const listed = [...readPage('docs/errors.md').matchAll(/^\| `(AUTH_\w+)`/gm)].map(([, code]) => code)
  t.strictSame(
    listed.sort(),
    Object.values(errors)
      .map(Type => new Type().code)
      .sort(),
  )
})

t.test('the exports are the promised ones, each with a doc comment', async t => {
  const entries = Object.entries(JSON.parse(readPage('package.json')).exports).filter(([, entry]) => entry.types)
  const program = ts.createProgram(
    entries.map(([, entry]) => join(ROOT, entry.types)),
    OPTIONS,
  )
  const checker = program.getTypeChecker()
  const names = {}
  for (const [name, entry] of entries) {
    const symbols = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(join(ROOT, entry.types))),
    )
    names[name] = symbols
      .map(symbol => symbol.name)
      .sort()
      .join(' ')
    for (const symbol of symbols) {
      const original = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
      t.not(ts.displayPartsToString(original.getDocumentationComment(checker)), '', symbol.name)
    }
  }
  t.strictSame(names, {
    '.': [
      'Auth AuthErrorCode AuthRequest AuthTypes BasicAuthOptions BearerTokenOptions Claims CookieTokenOptions',
      'CustomAuthOptions DenyByDefaultOptions Duration Guard LoginRedirectOptions RouteAccess Session SessionData',
      'SessionInfo SessionOptions SessionRecord SessionStore Sessions TokenSignerOptions TokenVerifierOptions',
      'UnauthorizedReason WebToken WebTokenOptions anyOf basicAuth bearerToken cookieToken customAuth denyByDefault',
      'dispatch expressStore guard hashPassword isWebToken loginRedirect memoryStore openapiSecurity requireScopes',
      'safeReturnPath session simpleStore tokenSigner tokenVerifier verifyPassword webToken',
    ].join(' '),
    './stores/sqlite': 'sqliteStore',
    './stores/redis': 'redisStore',
    './stores/postgres': 'postgresSchema postgresStore',
    './testing': 'sessionCookie storeConformance',
  })
})
