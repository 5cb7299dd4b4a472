import t from 'tap'
import { plainEnv, ROOT, runProcess } from '../support/processes.js'

for (const factor of [10, 1000]) {
  t.test(`inputs of ${factor} times the usual size are answered, under a cap on memory and time`, async t => {
    const args = ['--max-old-space-size=400', 'test/limits/large-input.js', factor]
    const { stdout } = await runProcess(process.execPath, args, {
      cwd: ROOT,
      env: plainEnv(),
      timeout: 90_000,
    })
    t.strictSame(JSON.parse(stdout), [
      'AUTH_SESSION_TOO_LARGE',
      'AUTH_UNAUTHORIZED',
      'AUTH_CROSS_SITE',
      303,
      '/',
      0,
      true,
    ])
  })
}
