import { join } from 'node:path'
import ts from 'typescript'
import { readPage } from './markdown.js'
import { ROOT } from './processes.js'

// As strict as what `tsc --init` writes, which the README recommends.
const OPTIONS = {
  strict: true,
  exactOptionalPropertyTypes: true,
  noUncheckedIndexedAccess: true,
  verbatimModuleSyntax: true,
  isolatedModules: true,
  noUncheckedSideEffectImports: true,
  noEmit: true,
  skipLibCheck: true,
  experimentalDecorators: true,
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ES2023,
  types: ['node'],
  // Nest brings a copy of Fastify, and the manual tells its users to have only one.
  paths: { fastify: [join(ROOT, 'node_modules/fastify/fastify.d.ts')] },
}

/** Compiles texts as if they were files in this folder, and returns the errors. */
export function compile(texts) {
  const files = new Map(
    Object.entries(texts).map(([name, text]) => [join(import.meta.dirname, `${name}.ts`), `${text}\nexport {}`]),
  )
  const host = ts.createCompilerHost(OPTIONS)
  host.readFile = path => files.get(path) ?? ts.sys.readFile(path)
  return ts.formatDiagnostics(ts.getPreEmitDiagnostics(ts.createProgram([...files.keys()], OPTIONS, host)), host)
}

/** Returns the compiler's view of the built package: the exported symbols of each entry point, and a type checker. */
export function packageTypes() {
  const entries = Object.entries(JSON.parse(readPage('package.json')).exports).filter(([, entry]) => entry.types)
  const program = ts.createProgram(
    entries.map(([, entry]) => join(ROOT, entry.types)),
    OPTIONS,
  )
  const checker = program.getTypeChecker()
  const original = symbol => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol)
  const exportsOf = file =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))).map(original)
  return { checker, exportsOf, entries: entries.map(([name, entry]) => [name, exportsOf(join(ROOT, entry.types))]) }
}
