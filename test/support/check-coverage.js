import { readFileSync } from 'node:fs'

// tap itself knows only "all" or "any".
const FLOOR = 95
const { pct } = JSON.parse(readFileSync('.tap/report/coverage-summary.json', 'utf8')).total.lines
if (!(pct >= FLOOR)) {
  console.error(`Tests cover ${pct}% of lines, and must cover ${FLOOR}%.`)
  process.exitCode = 1
}
