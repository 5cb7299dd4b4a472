// `npm test`: runs tap, and prints a line for each file, each skip's reason, the details of failures, and the totals.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync, rmSync } from 'node:fs'
import { createInterface } from 'node:readline'

// tap itself can ask only for all lines or for any.
const COVERAGE_FLOORS = { lines: 98, branches: 95 }
const SUMMARY = '.tap/report/coverage-summary.json'
const TAP = 'node_modules/tap/dist/esm/run.mjs'
const BUILT_TAP = 'node_modules/@tapjs/test/test-built/dist/esm/index.js'
const args = process.argv.slice(2)

// After an install, tap would pick its loaders first and only then drop the plugins that .taprc turns off. Its loader
// for TypeScript cannot resolve Nest's exports.
if (readFileSync(BUILT_TAP, 'utf8').includes('@tapjs/typescript'))
  spawnSync(process.execPath, [TAP, 'build'], { stdio: 'ignore' })

rmSync(SUMMARY, { force: true })
const tap = spawn(process.execPath, [TAP, '--reporter=tap', ...args], {
  stdio: ['ignore', 'pipe', 'pipe'],
})
let errorOutput = ''
tap.stderr.on('data', chunk => (errorOutput += chunk))
const closed = once(tap, 'close')

let lines = []
let totals
for await (const line of createInterface(tap.stdout)) {
  totals = /^# \{ total: .*\}$/.exec(line)?.[0] ?? totals
  const [, failed, file, ms = 0] = /^(not )?ok \d+ - (\S+)(?: # time=(\d+))?/.exec(line) ?? []
  if (file === undefined) {
    lines.push(line)
    continue
  }
  console.log(`${failed ? 'FAIL' : 'ok  '} ${file} (${(ms / 1000).toFixed(1)} s)`)
  const shown = failed
    ? lines.filter(each => !/^ *(ok \d+(?!.*# SKIP)|1\.\.|$)/.test(each))
    : lines.flatMap(each => each.match(/(?<=ok \d+ - ).* # SKIP.*/)?.map(skip => `       ${skip}`) ?? [])
  if (shown.length > 0) console.log(shown.join('\n'))
  lines = []
}

const [exitCode] = await closed
const count = name => Number(new RegExp(`${name}: (\\d+)`).exec(totals)?.[1] ?? 0)
let isGreen = exitCode === 0 && count('pass') > 0
if (!isGreen) console.log(lines.join('\n'), errorOutput.replace(/^ERROR: incomplete .*\n/gm, ''))
if (args.length === 0) {
  const total = existsSync(SUMMARY) ? JSON.parse(readFileSync(SUMMARY, 'utf8')).total : {}
  for (const [kind, floor] of Object.entries(COVERAGE_FLOORS)) {
    const covered = total[kind]?.pct ?? 0
    console.log(`Covered: ${covered}% of ${kind}, of at least ${floor}%`)
    isGreen &&= covered >= floor
  }
}
console.log(`${count('pass')} passed, ${count('fail')} failed, ${count('skip')} skipped`)
console.log(isGreen ? 'PASS' : 'FAIL')
process.exitCode = isGreen ? 0 : 1
