import { runProcess } from '../support/processes.js'
import { NEIGHBOURS } from './neighbours.js'

/** Adds a test for each neighbour that can be registered in this order: `before` our plugins, or `after` them. */
export function testNeighbours(t, order) {
  t.jobs = 2
  for (const [name, { orders = ['before', 'after'] }] of Object.entries(NEIGHBOURS)) {
    if (!orders.includes(order)) continue
    t.test(`our promises hold, and the process survives, with ${name} registered ${order} us`, async t => {
      const args = ['test/neighbours/promises.js', name, order]
      const outcomes = Object.entries(
        JSON.parse((await runProcess(process.execPath, args, { timeout: 120_000 })).stdout),
      )
      t.ok(outcomes.length > 0)
      for (const [promise, outcome] of outcomes) t.equal(outcome, 'kept', promise)
    })
  }

  for (const name of ['@sentry/node', '@fastify/otel']) {
    t.test(`with ${name} loaded ${order} us, a guard that comes before all our plugins is seen`, async t => {
      const { stdout } = await runProcess(process.execPath, ['test/neighbours/early-guard.js', name, order])
      t.strictSame(JSON.parse(stdout), ['member'])
    })
  }
}
