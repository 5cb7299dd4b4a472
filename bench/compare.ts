// npm run bench [-- PATTERN]: this package beside the official plugins and bare Fastify.
import { writeFileSync } from 'node:fs'
import { cpus } from 'node:os'
import { drawChart } from './chart.js'
import { prepare, race, type Result, startServer, withScope } from './harness.js'
import { median, printTable, type Ratio, ratio, withSpread } from './statistics.js'
import { type Workload, WORKLOADS } from './workloads.js'

function measure(workload: Workload): Promise<Result[]> {
  return withScope(async scope => {
    const { setup, credentials } = await workload.setUp(scope)
    const url = await startServer(scope, 'server.ts', setup)
    const ours = await credentials(url)
    const contenders = [
      await prepare(scope, 'bare', await startServer(scope, 'server.ts', { mechanism: 'none' }), workload.route, ours),
      await prepare(scope, 'ours', url, workload.route, ours, workload.status),
    ]
    for (const setting of workload.peerSettings) {
      const peer = await startServer(scope, 'peers/server.ts', { ...setup, tuned: setting === 'tuned' })
      contenders.push(
        await prepare(scope, `peer ${setting}`, peer, workload.route, await credentials(peer), workload.status),
      )
    }
    return race(workload.title, contenders)
  })
}

const pattern = process.argv[2]
const table: (string | number)[][] = []
const chart: { title: string; ratio: Ratio }[] = []

for (const workload of WORKLOADS.filter(({ title }) => new RegExp(pattern ?? '', 'i').test(title))) {
  const [bare, ours, ...peers] = await measure(workload)
  const [best] = peers.toSorted((a, b) => median(b.rates) - median(a.rates))
  const result = ratio(ours?.rates, (best ?? bare)?.rates)
  const cost = (contender?: Result) => (contender ? median(contender.costs).toFixed(0) : '')
  table.push([
    workload.title,
    `${withSpread(result)}${best ? '' : ' of bare'}`,
    Math.round(median(ours?.rates) / 100) * 100,
    ...[ours, best, bare].map(cost),
  ])
  if (best) chart.push({ title: workload.title, ratio: result })
}

console.log(`\nNode ${process.version}, ${cpus().length} cores of ${cpus()[0]?.model ?? 'an unknown CPU'}\n`)
printTable(['Workload', "Ours ÷ peer's best", 'Ours, req/s', 'CPU µs, ours', 'Peer', 'Bare'], table)
if (pattern === undefined) writeFileSync(new URL('../docs/performance.svg', import.meta.url), drawChart(chart))
