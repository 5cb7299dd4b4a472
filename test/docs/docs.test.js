import { existsSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import t from 'tap'
import ts from 'typescript'
import { errors } from '../../dist/lib/reporting/errors.js'
import { compile, packageTypes } from '../support/compile.js'
import { blocksOf, PAGES, readPage } from '../support/markdown.js'
import { ROOT } from '../support/processes.js'

t.test('every TypeScript block compiles', async t => {
  // The blocks for Nest are the files of one app, which test/integrations/nest.test.js compiles.
  const blocks = PAGES.filter(page => page !== 'docs/nest.md').flatMap(page =>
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

t.test('every link leads to something that the package ships', async t => {
  for (const page of PAGES) {
    for (const [, , path, anchor] of readPage(page).matchAll(/\[([^\]]+)\]\((?!https:)([^)#]*)#?([^)]*)\)/g)) {
      const target = path === '' ? join(ROOT, page) : join(ROOT, dirname(page), path)
      if (!t.ok(existsSync(target), `${page}: ${path}`)) continue
      t.match(relative(ROOT, target), /^(docs\/|README|LICENSE)/)
      const text = readFileSync(target, 'utf8')
      const anchors = [...text.matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      )
      if (anchor) t.ok(anchors.includes(anchor), `${page}: #${anchor}`)
    }
  }
})

t.test('every test that the security page cites exists', async t => {
  const cited = [
    ...readPage('docs/security.md')
      .replace(/\s+/g, ' ')
      .matchAll(/"([^"|]+)" in `(test\/[^`]+)`/g),
  ]
  t.ok(cited.length > 20)
  for (const [, title, file] of cited) t.ok(readPage(file).includes(title.replaceAll('\\', '')), title)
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
  const { checker, entries } = packageTypes()
  for (const symbol of entries.flatMap(([, symbols]) => symbols))
    t.not(ts.displayPartsToString(symbol.getDocumentationComment(checker)), '', symbol.name)
  const names = Object.fromEntries(
    entries.map(([name, symbols]) => [
      name,
      symbols
        .map(symbol => symbol.name)
        .sort()
        .join(' '),
    ]),
  )
  t.strictSame(names, {
    '.': [
      'Auth AuthErrorCode AuthEvent AuthRequest AuthTypes BasicAuthOptions BearerTokenOptions Claims CookieTokenOptions',
      'CustomAuthOptions DenyByDefaultOptions Duration Guard LoadingGuard LoginRedirectOptions ProtectedResourceOptions RouteAccess',
      'Session SessionData SessionInfo SessionOptions SessionRecord SessionStore Sessions TokenSignerOptions TokenVerifierOptions',
      'UnauthorizedReason WebToken WebTokenOptions anyOf basicAuth bearerToken cookieToken customAuth denyByDefault',
      'dispatch expressStore guard hashPassword isRefusal isWebToken loginRedirect memoryStore openapiSecurity',
      'protectedResource rawAuth requireScopes safeReturnPath session simpleStore tokenSigner tokenVerifier verifyPassword webToken',
    ].join(' '),
    './stores/sqlite': 'sqliteStore',
    './stores/redis': 'redisStore',
    './stores/postgres': 'postgresSchema postgresStore',
    './stores/sealed': 'sealedStore',
    './testing': 'sessionCookie storeConformance',
    './socket.io': 'GuardedSockets guardSockets',
    './trpc': 'AuthContext authContext guarded',
    './graphql': 'AuthContext authContext guarded',
    './nest': 'Allow AuthOf AuthSuite AuthSuiteModule AuthSuiteModuleOptions Loaded Public',
  })
})
