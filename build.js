import { execFileSync } from 'node:child_process'
import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'

rmSync('dist', { recursive: true, force: true })
const require = createRequire(import.meta.url)
const tsc = require.resolve('typescript/bin/tsc')
try {
  execFileSync(process.execPath, [tsc, '-p', 'tsconfig.build.json'], { stdio: 'inherit' })
} catch {
  // The compiler has printed its errors.
  process.exit(1)
}
// The sources and tests are ES modules. This tells Node and TypeScript that the build is not.
writeFileSync('dist/package.json', '{ "type": "commonjs" }\n')

// tRPC has one set of classes and types for ESM and another for CommonJS, and the adapter must use the app's. So that one
// file is also emitted as ESM. It imports the same CommonJS build as everything else.
const { transpile } = require('typescript')
const adapter = 'lib/adapters/trpc'
writeFileSync(
  `dist/${adapter}.mjs`,
  transpile(readFileSync(`${adapter}.ts`, 'utf8'), { module: 'ESNext', target: 'ES2023' }),
)
copyFileSync(`dist/${adapter}.d.ts`, `dist/${adapter}.d.mts`)
