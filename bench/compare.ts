// npm run bench [-- PATTERN]: this package beside the official plugins, the floor and bare Fastify.
import { writeFileSync } from 'node:fs'
import { cpus } from 'node:os'
import { drawChart } from './chart.js'
import { type Contender, prepare, race, type Result, startServer, withScope } from './harness.js'
import type { Setup } from './setup.js'
import { median, printTable, type Ratio, ratio, withSpread } from './statistics.js'
import { matching, type Workload, WORKLOADS } from './workloads.js'

/** Returns the results by the contender's name. */
function measure({
  title,
  route,
  status,
  peerSettings,
  floor,
  ...workload
}: Workload): Promise<Map<string, Result | undefined>> {
  return withScope(async scope => {
    const { setup, credentials } = await workload.setUp(scope)
    const contenders: Contender[] = []
    async function enter(name: string, file: string, more?: Partial<Setup>): Promise<void> {
      const url = await startServer(scope, file, { ...setup, ...more })
      contenders.push(await prepare(scope, name, url, route, await credentials(url), status))
    }
    await enter('ours', 'server.ts')
    for (const setting of peerSettings) await enter(setting, 'peers/server.ts', { tuned: setting === 'tuned' })
    if (floor !== undefined) await enter('floor', 'floor.ts', { tuned: floor === 'tuned' })
    if (peerSettings.length === 0) await enter('bare', 'server.ts', { mechanism: 'none' })
    const results = await race(title, contenders)
    return new Map(contenders.map(({ name }, index) => [name, results[index]]))
  })
}

const pattern = process.argv[2]
const table: (string | number)[][] = []
const chart: { title: string; ratio: Ratio }[] = []

for (const workload of matching(WORKLOADS, pattern)) {
  const results = await measure(workload)
  const [ours, floor, bare] = ['ours', 'floor', 'bare'].map(name => results.get(name))
  const [best] = workload.peerSettings
    .map(name => results.get(name))
    .sort((a, b) => median(b?.rates) - median(a?.rates))
  const lead = ratio(ours?.rates, (best ?? bare)?.rates)
  const plain = (some?: number[], others?: number[]) => (some && others ? ratio(some, others).median.toFixed(2) : '')
  const row = [
    workload.title,
    `${withSpread(lead)}${best ? '' : ' of bare'}`,
    plain((best ?? bare)?.costs, ours?.costs),
    plain(floor?.rates, best?.rates),
  ]
  console.error(row.join(' | '))
  table.push(row)
  if (best) chart.push({ title: workload.title, ratio: lead })
}

console.log(`\nNode ${process.version}, ${cpus().length} cores of ${cpus()[0]?.model ?? 'an unknown CPU'}\n`)
printTable(['Workload', 'Ours ÷ peer', 'By CPU time', 'Floor ÷ peer'], table)
if (pattern === undefined) writeFileSync(new URL('../docs/performance.svg', import.meta.url), drawChart(chart))
