import t from 'tap'
import { plainEnv, runProcess } from '../support/processes.js'

const LIMIT = '--max-old-space-size=128'

async function inSmallHeap(args, { flags = [LIMIT], env } = {}) {
  const all = ['--expose-gc', ...flags, 'test/limits/small-heap.js', ...args]
  return JSON.parse((await runProcess(process.execPath, all, { env: plainEnv(env) })).stdout)
}

for (const [kind, options] of [['ascii'], ['wide'], ['cut', { flags: [], env: { NODE_OPTIONS: LIMIT } }]]) {
  t.test(`large sessions (${kind}) fill half of the heap, and then anonymous ones go, with one warning`, async t => {
    const { kept, logs, oldest } = await inSmallHeap(['sessions', kind], options)
    t.ok(kept > 52 && kept < 76, `${kept} MiB`)
    t.strictSame([oldest, logs.length], ['member', 1])
    t.match(logs[0], /half of the heap/)
  })
}

for (const kind of ['groups', 'wide', 'empty', 'keys']) {
  t.test(`the cache of large tokens (${kind}) stays near a sixteenth of the heap`, async t => {
    const { kept, last } = await inSmallHeap(['tokens', kind])
    t.ok(kept > 1 && kept < 12, `${kept} MiB`)
    t.equal(last, 'last')
  })
}
