import { cpSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { ROOT } from '../../support/processes.js'

/** The folder that holds each release's packages. */
export const PACKAGES = {
  11: join(import.meta.dirname, 'eleven/node_modules/@nestjs'),
  12: join(ROOT, 'node_modules/@nestjs'),
}

/** Returns a copy of the built lib/nest that finds Nest 11. It shares the rest of the build with the tests. */
function oursOnEleven() {
  const folder = mkdtempSync(join(tmpdir(), 'auth-suite-'))
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
  cpSync(join(ROOT, 'dist/lib/nest'), join(folder, 'nest'), { recursive: true })
  for (const name of readdirSync(join(ROOT, 'dist/lib')))
    if (name !== 'nest') symlinkSync(join(ROOT, 'dist/lib', name), join(folder, name))
  mkdirSync(join(folder, 'node_modules'))
  symlinkSync(PACKAGES[11], join(folder, 'node_modules/@nestjs'))
  symlinkSync(join(ROOT, 'node_modules/rxjs'), join(folder, 'node_modules/rxjs'))
  return createRequire(join(folder, 'nest/'))('./index.js')
}

/** Runs `use` for Nest 11 and 12 side by side. It gets our exports, and those of Nest's core and of these packages. */
export async function onEachRelease(t, more, use) {
  const names = ['common', 'core', 'testing', 'platform-fastify', ...more].map(name => `@nestjs/${name}`)
  const eleven = Object.assign({}, ...names.map(createRequire(`${PACKAGES[11]}/`)), oursOnEleven())
  const twelve = {}
  for (const name of [...names, 'fastify-auth-suite/nest']) Object.assign(twelve, await import(name))
  t.jobs = 2
  t.test('Nest 11', async t => use(t, eleven, 11))
  t.test('Nest 12', async t => use(t, twelve, 12))
}
