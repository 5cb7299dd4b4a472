import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { until } from './until.js'

export const ROOT = join(import.meta.dirname, '../..')

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

export function scratchFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'auth-suite-'))
  t.teardown(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }))
  return folder
}

/** The environment without the test runner's loaders. */
export function plainEnv(more) {
  const kept = Object.entries(process.env).filter(
    ([name]) => !/^(_?TAP|NODE_OPTIONS|NODE_V8_COVERAGE|npm_(?!config))/.test(name),
  )
  return { ...Object.fromEntries(kept), NODE_OPTIONS: '', _TAPJS_PROCESSINFO_EXCLUDE_: '/.*/', ...more }
}

/** Starts a program, waits for its output to match `ready`, and stops it with the test. */
export async function startProcess(t, command, args, { ready, env = {}, stopSignal = 'SIGKILL', ...options }) {
  const child = spawn(command, args, { cwd: ROOT, env: plainEnv(env), stdio: ['ignore', 'pipe', 'pipe'], ...options })
  let output = ''
  for (const stream of [child.stdout, child.stderr]) stream.on('data', chunk => (output += chunk))
  const exited = once(child, 'exit')
  const isAlive = () => child.exitCode === null && child.signalCode === null
  async function stop(signal = stopSignal) {
    child.kill(signal)
    child.kill('SIGCONT')
    await exited
  }
  t.teardown(() => stop())
  await until(() => ready.test(output) || !isAlive(), `${command} to start`)
  if (!isAlive()) throw new Error(`${command} ended:\n${output}`)
  return { pid: child.pid, match: [...ready.exec(output)].map(String), output: () => output, isAlive, stop }
}

export async function startExample(t, name, env) {
  const args = ['--import', 'tsx', `examples/${name}/server.ts`]
  const example = await startProcess(t, process.execPath, args, {
    ready: /http:\/\/127\.0\.0\.1:\d+/,
    env: { PORT: '0', ...env },
  })
  return { ...example, url: example.match[0] }
}
