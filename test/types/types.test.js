import { spawnSync } from 'node:child_process'
import t from 'tap'
import { plainEnv, ROOT } from '../support/processes.js'

// Each folder is a program of its own, since a merge into AuthTypes is global. A case that must fail is marked with
// @ts-expect-error, which is itself an error if the line compiles.
for (const [folder, promise] of Object.entries({
  merged: 'guards narrow request.auth, and nothing else does',
  union: 'several mechanisms make a union that predicates narrow',
  scopes: 'protected scopes, controllers and require() are narrowed, and only behind their guard',
  untouched: 'code that compiles without the package compiles with it',
  'loaded-user': "a session's toAuth, get and set are typed",
  loading: 'a loaded row has its type, optional inputs take undefined, and handle keeps a type provider',
  'since-6': 'an inline hook may follow a guard in one list, and what plain Fastify accepts from 6 on still compiles',
  loose: 'with nothing merged, everything compiles and nothing is any',
})) {
  t.test(promise, async t => {
    const args = ['node_modules/typescript/bin/tsc', '-p', `test/types/${folder}`]
    const { status, stdout } = spawnSync(process.execPath, args, { cwd: ROOT, env: plainEnv(), encoding: 'utf8' })
    t.strictSame({ status, stdout }, { status: 0, stdout: '' })
  })
}
