import { readdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { ESLint } from 'eslint'
import t from 'tap'
import { readPage } from './support/markdown.js'
import { ROOT, runProcess } from './support/processes.js'

const FILES = ['lib', 'plugins', 'types'].flatMap(folder =>
  readdirSync(join(ROOT, folder), { recursive: true })
    .filter(name => name.endsWith('.ts'))
    .map(name => join(folder, name)),
)
const importsOf = file =>
  [...readPage(file).matchAll(/^(?:import|export|\}).* '(\.[^']*)\.js'$/gm)].map(([, path]) =>
    join(dirname(file), `${path}.ts`),
  )

t.test('no file imports itself, however indirectly, and types count too', async t => {
  const inCycle = FILES.filter(file => {
    const reached = new Set(importsOf(file))
    for (const each of reached) for (const next of importsOf(each)) reached.add(next)
    return reached.has(file)
  })
  t.strictSame(inCycle, [])
  t.ok(importsOf('plugins/session.ts').includes('lib/session/load.ts'))
})

t.test('every file of lib/ is in the folder of a subject', async t => {
  t.strictSame(
    FILES.filter(file => dirname(file) === 'lib'),
    [],
  )
})

t.test('no two types share a name', async t => {
  const names = FILES.flatMap(file => readPage(file).match(/(?<=^(export )?(interface|type|class) )\w+/gm) ?? [])
  t.ok(names.includes('RequestSession'))
  t.strictSame(
    names.filter((name, index) => names.indexOf(name) !== index),
    [],
  )
})

t.test('the linter refuses an import that points sideways or up', async t => {
  const eslint = new ESLint({ cwd: ROOT })
  for (const [file, path, allowed] of [
    ['lib/basic/cache.ts', '../session/controls.js', false],
    ['lib/stores/redis/store.ts', '../../session/slot.js', false],
    ['lib/reporting/errors.ts', '../http/headers.js', false],
    ['types/auth.ts', '../lib/reporting/errors.js', false],
    ['plugins/session.ts', '../lib/testing/index.js', false],
    ['lib/session/settings.ts', '../stores/memory.js', true],
  ]) {
    const { rules } = await eslint.calculateConfigForFile(file)
    const [{ regex }] = rules['@typescript-eslint/no-restricted-imports'][1].patterns
    t.equal(!new RegExp(regex).test(path), allowed, `${file}: ${path}`)
  }
})

t.test('the module for Nest loads no package for GraphQL or sockets, and its peers are optional', async t => {
  const script = `require('fastify-auth-suite/nest'); console.log(Object.keys(require.cache).join())`
  const { stdout } = await runProcess(process.execPath, ['--input-type=commonjs', '-e', script])
  t.match(stdout, 'node_modules/rxjs/')
  t.notMatch(stdout, /node_modules\/(@nestjs\/(graphql|websockets)|graphql|socket\.io|ws)\//)
  const { peerDependencies, peerDependenciesMeta } = JSON.parse(readPage('package.json'))
  for (const name of Object.keys(peerDependencies).filter(name => name !== 'fastify'))
    t.strictSame([peerDependencies[name], peerDependenciesMeta[name]], ['*', { optional: true }], name)
})

t.test('each entry point loads no framework but its own, which is an optional peer', async t => {
  const frameworks = { '/socket.io': 'socket.io', '/trpc': '@trpc/server', '/graphql': 'graphql' }
  const { peerDependencies, peerDependenciesMeta } = JSON.parse(readPage('package.json'))
  for (const entry of ['', ...Object.keys(frameworks)]) {
    const script = `require('fastify-auth-suite${entry}'); console.log(Object.keys(require.cache).join())`
    const { stdout } = await runProcess(process.execPath, ['--input-type=commonjs', '-e', script])
    const others = [...Object.values(frameworks), 'mercurius', 'ws', '@nestjs', 'rxjs'].filter(
      name => name !== frameworks[entry],
    )
    t.strictSame(
      others.filter(name => stdout.includes(`node_modules/${name}/`)),
      [],
      entry,
    )
  }
  for (const name of Object.values(frameworks))
    t.strictSame([peerDependencies[name], peerDependenciesMeta[name]], ['*', { optional: true }])
})
