import { join } from 'node:path'
import t from 'tap'
import { open } from '../support/clients.js'
import { scratchFolder } from '../support/processes.js'
import { faultScenarios } from './scenarios.js'

// In the default journal mode, where a lock keeps readers out too.
t.test('SQLite', async t => {
  const location = join(scratchFolder(t), 'sessions.db')
  const { client } = await open(t, 'libsql', location)
  client.exec('PRAGMA busy_timeout = 10000')
  await faultScenarios(t, {
    drivers: ['libsql', 'libsql'],
    location,
    outages: { locked: [() => client.exec('BEGIN EXCLUSIVE'), () => client.exec('COMMIT')] },
    dump: () => client.prepare('SELECT * FROM auth_sessions').all().flatMap(Object.values).join(),
  })
})
