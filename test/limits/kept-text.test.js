import t from 'tap'
import { plainEnv, ROOT, runProcess } from '../support/processes.js'

t.test('no cache or store keeps a whole header alive for the sake of a slice of it', async t => {
  const args = ['--expose-gc', 'test/limits/kept-text.js']
  const { stdout } = await runProcess(process.execPath, args, { cwd: ROOT, env: plainEnv() })
  for (const name of ['parses', 'tokens', 'users']) t.ok(JSON.parse(stdout)[name] < 15, `${name}, in MiB: ${stdout}`)
})
