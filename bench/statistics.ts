export interface Ratio {
  readonly median: number
  readonly least: number
  readonly most: number
}

export function median(values: readonly number[] = []): number {
  const sorted = values.toSorted((a, b) => a - b)
  const middle = (sorted.length - 1) / 2
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2
}

export const mean = (values: readonly number[]): number => values.reduce((sum, each) => sum + each, 0) / values.length

/** Round by round, so that the machine's drift cancels out. */
export function ratio(rates: readonly number[] = [], others: readonly number[] = []): Ratio {
  const each = rates.map((rate, round) => rate / (others[round] ?? NaN))
  return { median: median(each), least: Math.min(...each), most: Math.max(...each) }
}

export const withSpread = ({ median, least, most }: Ratio): string =>
  `${median.toFixed(2)} (${least.toFixed(2)}–${most.toFixed(2)})`

export function printTable(head: string[], rows: (string | number)[][]): void {
  for (const row of [head, head.map(() => '---'), ...rows]) console.log(`| ${row.join(' | ')} |`)
  console.log()
}

export function heapUsed(): number {
  globalThis.gc?.()
  return process.memoryUsage().heapUsed
}
