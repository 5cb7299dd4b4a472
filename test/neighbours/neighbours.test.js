import t from 'tap'
import { runProcess } from '../support/processes.js'
import { NEIGHBOURS } from './neighbours.js'

t.jobs = 3

for (const [name, { orders = ['before', 'after'] }] of Object.entries(NEIGHBOURS)) {
  for (const order of orders) {
    t.test(`our promises hold, and the process survives, with ${name} registered ${order} us`, async t => {
      const options = { timeout: 120_000 }
      const { stdout } = await runProcess(process.execPath, ['test/neighbours/promises.js', name, order], options)
      const outcomes = Object.entries(JSON.parse(stdout))
      t.ok(outcomes.length > 0)
      for (const [promise, outcome] of outcomes) t.equal(outcome, 'kept', promise)
    })
  }
}
