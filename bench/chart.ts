import type { Ratio } from './statistics.js'

const [LEFT, WIDTH, TOP, ROW] = [200, 480, 56, 28]

/** Bars of ours over the peer's best, with the rounds' spread as a line. */
export function drawChart(rows: { title: string; ratio: Ratio }[]): string {
  const most = Math.ceil(Math.max(...rows.map(row => row.ratio.most)))
  const x = (value: number) => Math.round(LEFT + (value / most) * WIDTH)
  const bottom = TOP + rows.length * ROW
  const bars = rows.map(({ title, ratio }, index) => {
    const y = TOP + index * ROW + ROW / 2
    return `<text x="${LEFT - 10}" y="${y + 4}" text-anchor="end">${title}</text>
<rect x="${LEFT}" y="${y - 9}" width="${x(ratio.median) - LEFT}" height="18" fill="#7aa5f5"/>
<path d="M${x(ratio.least)} ${y}H${x(ratio.most)}" stroke="#111"/>
<text x="${Math.max(x(ratio.most), x(1)) + 8}" y="${y + 4}">${ratio.median.toFixed(2)}×</text>`
  })
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 740 ${bottom + 32}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="24" font-size="15" font-weight="bold">Requests per second, against the official plugin at its fastest setting</text>
<text x="16" y="42" fill="#555">Bars are the median of the rounds; lines span the least to the most.</text>
${bars.join('\n')}
<path d="M${x(1)} ${TOP}V${bottom + 4}" stroke="#b91c1c" stroke-dasharray="4 3"/>
<text x="${x(1)}" y="${bottom + 20}" text-anchor="middle" fill="#b91c1c">official plugin</text>
</svg>
`
}
