import t from 'tap'
import { open } from '../support/clients.js'
import { needs } from '../support/needs.js'
import { initdb, startPostgres } from '../support/servers.js'
import { faultScenarios, serverOutages } from './scenarios.js'

t.test('PostgreSQL', needs({ initdb }), async t => {
  const server = await startPostgres(t)
  const { client } = await open(t, 'pg', server.url)
  await faultScenarios(t, {
    drivers: ['pg', 'pg'],
    location: server.url,
    outages: serverOutages(server),
    dump: async () => (await client.query('SELECT * FROM auth_sessions')).rows.flatMap(Object.values).join(),
  })
})
