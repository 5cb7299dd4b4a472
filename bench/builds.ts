// BASELINE=<a built checkout> npm run bench:builds [-- PATTERN]: what a change has done to the CPU time of a request.
// Each checkout runs its own bench/server.ts. LOGGER=off switches Fastify's logger off.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { type Contender, prepare, sideBySide, startServer, withScope } from './harness.js'
import { mean, median, printTable, ratio, withSpread } from './statistics.js'
import { matching, type Workload, WORKLOADS } from './workloads.js'

const { BASELINE, LOGGER } = process.env
if (BASELINE === undefined) throw new Error('Set BASELINE to a built checkout of the commit to compare with')
if (LOGGER === 'off' && !readFileSync(join(BASELINE, 'bench/server.ts'), 'utf8').includes('isSilent'))
  throw new Error("The baseline's server would keep its logger. Copy this checkout's bench/ into it")

// Two processes of one build can differ by a few percent for as long as they live, so several pairs are measured.
const PAIRS = Number(process.env.PAIRS ?? 3)
const ROUNDS_OF_A_PAIR = 3

/** Starts a server of each checkout, and returns the mean cost of each. */
function costsOf(workload: Workload, checkouts: string[]): Promise<number[]> {
  return withScope(async scope => {
    const contenders: Contender[] = []
    for (const checkout of checkouts) {
      // Each has a database of its own, so that neither waits for the other's locks.
      const { setup, credentials } = await workload.setUp(scope)
      const url = await startServer(scope, 'server.ts', { ...setup, isSilent: LOGGER === 'off' }, checkout)
      contenders.push(await prepare(scope, checkout, url, workload.route, await credentials(url), workload.status))
    }
    return (await sideBySide(contenders, ROUNDS_OF_A_PAIR)).map(({ costs }) => mean(costs))
  })
}

const table: string[][] = []
for (const workload of matching(WORKLOADS, process.argv[2])) {
  const [ours, baseline] = [[] as number[], [] as number[]]
  while (ours.length < PAIRS) {
    const [one = NaN, other = NaN] = await costsOf(workload, ['.', BASELINE])
    ours.push(one)
    baseline.push(other)
  }
  const row = [workload.title, median(ours).toFixed(1), median(baseline).toFixed(1), withSpread(ratio(baseline, ours))]
  console.error(row.join(' | '))
  table.push(row)
}
printTable(['Workload', 'This build, µs', 'Baseline, µs', 'Baseline ÷ this build'], table)
