import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { blocksOf } from './markdown.js'
import { plainEnv, runProcess, startProcess } from './processes.js'

const PAGE = 'docs/nest.md'

/** Writes the page's files into a folder, but for those whose text matches `leftOut`. Each block names its own file. */
export function writeNestApp(folder, leftOut) {
  mkdirSync(join(folder, 'src'), { recursive: true })
  writeFileSync(join(folder, 'tsconfig.json'), blocksOf(PAGE, 'json')[0])
  for (const text of blocksOf(PAGE, 'ts'))
    if (!leftOut?.test(text)) writeFileSync(join(folder, /^\/\/ (src\/\S+)/.exec(text)[1]), text)
}

export async function startNestApp(t, folder, file) {
  const options = { cwd: folder, env: { PORT: '0' }, ready: /127\.0\.0\.1:\d+/ }
  return (await startProcess(t, process.execPath, [file], options)).match[0]
}

/** Compiles the app, runs its test, starts it, and types the page's commands. They leave a login in the file `jar`. */
export async function followNestPage(t, folder) {
  const options = { cwd: folder, env: plainEnv({ no_proxy: '127.0.0.1' }) }
  const run = (...args) => runProcess(args[0], args.slice(1), options).then(({ stdout }) => stdout)
  t.equal(await run(process.execPath, 'node_modules/typescript/bin/tsc').catch(error => error.stdout), '')
  const [report, host] = await Promise.all([
    run(process.execPath, '--test', 'dist/app.test.js'),
    startNestApp(t, folder, 'dist/main.js'),
  ])
  t.match(report, /pass 1\b/)
  const steps = [...blocksOf(PAGE, 'console')[0].matchAll(/^\$ (.*)\n(.*)/gm)]
  t.ok(steps.length > 0)
  for (const [, command, output] of steps)
    t.equal(await run('sh', '-c', command.replace('127.0.0.1:3000', host)), output)
}
