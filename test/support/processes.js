import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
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

// It waits for its input to close, which happens however its parent ends. A frozen server must be thawed to get a signal.
const WATCHDOG = 'read -r _; pkill -CONT -P "$1"; kill -s "$2" "$1"; kill -s CONT "$1"'

/** Makes a child end when this process does, even if this one is killed and runs no teardown. */
export function endWithParent(child, signal = 'SIGKILL') {
  if (child.pid === undefined) return child
  const args = ['-c', WATCHDOG, 'watchdog', String(child.pid), signal.replace('SIG', '')]
  const watchdog = spawn('sh', args, { env: plainEnv(), stdio: ['pipe', 'ignore', 'ignore'], detached: true })
  watchdog.unref()
  watchdog.stdin.unref()
  // The child's process id may be given to another program from then on.
  child.once('exit', () => watchdog.kill('SIGKILL'))
  return child
}

/** Runs a program to its end, and resolves to its output. It rejects if the program fails. */
export function runProcess(command, args, options) {
  const running = promisify(execFile)(command, args, { cwd: ROOT, env: plainEnv(), ...options })
  endWithParent(running.child)
  return running
}

/** Starts a program, waits for its output to match `ready`, and stops it with the test. */
export async function startProcess(t, command, args, { ready, env = {}, stopSignal = 'SIGKILL', ...options }) {
  const child = spawn(command, args, { cwd: ROOT, env: plainEnv(env), stdio: ['ignore', 'pipe', 'pipe'], ...options })
  endWithParent(child, stopSignal)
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
