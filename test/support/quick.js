// `npm run test:quick`: the tests of plugins/ and lib/ that need no server or browser. Each file runs under plain Node,
// since tap's runner adds a second or two to each.
import { execFile } from 'node:child_process'
import { readdirSync } from 'node:fs'

// These need a server throughout, or spend many seconds on scrypt, on random cases or on filling a cache.
const LEFT_OUT = /\b(redis|postgres|model|legacy|hash|parse-cache|conformance|simple|sealed|watch|adapters|nest)\b/
const JOBS = 3

const files = ['test/plugins', 'test/lib']
  .flatMap(folder => readdirSync(folder, { recursive: true }).map(name => `${folder}/${name}`))
  .filter(file => file.endsWith('.test.js') && !LEFT_OUT.test(file))
const counts = { pass: 0, fail: 0, skip: 0 }
const env = { ...process.env, QUICK_TESTS: '1' }

async function work() {
  while (files.length > 0) {
    const file = files.pop()
    const [error, output] = await new Promise(resolve =>
      execFile(process.execPath, [file], { env }, (error, stdout, stderr) => resolve([error, stdout + stderr])),
    )
    const totals = /^# \{ total: .*\}$/m.exec(output)?.[0]
    for (const name in counts) counts[name] += Number(new RegExp(`${name}: (\\d+)`).exec(totals)?.[1] ?? 0)
    console.log(`${error ? 'FAIL' : 'ok  '} ${file}`)
    if (!error) continue
    console.log(output.replace(/^ *(ok \d+|1\.\.|$).*\n/gm, ''))
    process.exitCode = 1
  }
}

await Promise.all(Array.from({ length: JOBS }, work))
console.log(`${counts.pass} passed, ${counts.fail} failed, ${counts.skip} skipped`)
