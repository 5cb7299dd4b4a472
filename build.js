import { execFileSync } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'

rmSync('dist', { recursive: true, force: true })
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
try {
  execFileSync(process.execPath, [tsc, '-p', 'tsconfig.build.json'], { stdio: 'inherit' })
} catch {
  // The compiler has printed its errors.
  process.exit(1)
}
// The sources and tests are ES modules. This tells Node and TypeScript that the build is not.
writeFileSync('dist/package.json', '{ "type": "commonjs" }\n')
