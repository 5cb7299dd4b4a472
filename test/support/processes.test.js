import { readFileSync } from 'node:fs'
import t from 'tap'
import { startProcess } from './processes.js'
import { until } from './until.js'

const PARENT = `
import { startProcess } from './test/support/processes.js'
const child = await startProcess({ teardown() {} }, 'sh', ['-c', 'echo up; exec sleep 60'], { ready: /up/, stopSignal: 'SIGTERM' })
process.kill(child.pid, 'SIGSTOP')
console.log('child', child.pid)`

/** A process that has ended stays listed, as a zombie, until someone reaps it. */
function isRunning(pid) {
  try {
    process.kill(pid, 0)
    return process.platform !== 'linux' || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'))
  } catch {
    return false
  }
}

t.test("a test's child ends when the test is killed, even a frozen one", async t => {
  const parent = await startProcess(t, process.execPath, ['--input-type=module', '-e', PARENT], {
    ready: /child (\d+)/,
  })
  const pid = Number(parent.match[1])
  t.ok(isRunning(pid))
  await parent.stop('SIGKILL')
  await until(() => !isRunning(pid), 'the child to end')
  t.notOk(isRunning(pid))
})
