import { Agent, request } from 'node:http'
import { json } from 'node:stream/consumers'
import { until } from '../support/app.js'
import { startProcess } from '../support/processes.js'

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)))
const distinct = answers => [...new Set(answers.map(answer => answer.status))]

async function startInstance(t, driver, location, storeTimeout = '20s') {
  const args = ['--expose-gc', 'test/faults/instance.js', driver, location]
  const instance = await startProcess(t, process.execPath, args, {
    ready: /http:\S+(?=\n)/,
    env: { STORE_TIMEOUT: storeTimeout },
  })
  const agent = new Agent({ keepAlive: true })
  async function call(path, cookie, argument) {
    const headers = { 'content-type': 'application/json', ...(cookie && { cookie }) }
    const response = await new Promise((resolve, reject) => {
      request(`${instance.match[0]}/${path}`, { method: 'POST', agent, headers }, resolve)
        .on('error', reject)
        .end(JSON.stringify({ argument }))
    })
    return {
      status: response.statusCode,
      cookie: response.headers['set-cookie']?.[0].split(';')[0],
      ...(await json(response)),
    }
  }
  return { ...instance, call, login: async fields => (await call('open/login', undefined, fields)).cookie }
}

/**
 * What every persistent store must show, with two app processes.
 * `outages` maps a name to [begin, end], and `dump()` gives all that the store holds.
 */
export async function faultScenarios(t, { drivers, location, outages, dump }) {
  const pair = await Promise.all(drivers.map(driver => startInstance(t, driver, location)))
  const [one, other] = pair

  t.test('200 parallel updates give 200, and 50 parallel fields all survive', async t => {
    const cookie = await one.login({ username: 'counter' })
    t.strictSame(distinct(await times(200, n => pair[n % 2].call('guarded/count', cookie, n))), [200])
    t.strictSame(distinct(await times(50, n => pair[n % 2].call('guarded/set', cookie, { [`field${n}`]: n }))), [200])
    const { result } = await other.call('guarded/read', cookie)
    t.strictSame([result.count, new Set(result.ids).size], [200, 200])
    t.equal(Object.keys(result).filter(key => key.startsWith('field')).length, 50)
  })

  t.test('logout and revokeAll hold on the other process at once, whatever is in flight', async t => {
    const ends = [cookie => one.call('open/logout', cookie), () => one.call('open/revokeAll', undefined, 'leaver')]
    for (const end of ends) {
      for (const action of ['set', 'count', 'regenerate']) {
        const cookie = await one.login({ username: 'leaver' })
        const inFlight = other.call(`guarded/${action}?held=1`, cookie, { late: true })
        await other.call('open/reached')
        await end(cookie)
        t.equal((await other.call('guarded/read', cookie)).status, 401)
        await other.call('open/release')
        t.equal((await inFlight).cookie, undefined)
        t.strictSame((await one.call('open/list', undefined, 'leaver')).result, [])
      }
      // And with no latch, so that the two also meet inside the store.
      for (let round = 0; round < 20; round++) {
        const cookie = await one.login({ username: 'leaver' })
        const [renewed, , ended] = await Promise.all([
          other.call('open/regenerate', cookie),
          other.call('guarded/count', cookie),
          end(cookie),
        ])
        if (ended.status === 409) await one.call('open/logout', renewed.cookie)
        t.equal((await other.call('guarded/read', renewed.cookie ?? cookie)).status, 401)
      }
    }
  })

  t.test('ten parallel logins of one user are all listed', async t => {
    await times(10, async n =>
      pair[n % 2].call('open/login', n < 5 ? (await one.call('open/set', undefined, { n })).cookie : undefined, {
        username: 'busy',
      }),
    )
    t.equal((await one.call('open/list', undefined, 'busy')).result.length, 10)
  })

  t.test('any text round-trips, in data and in user ids, and an id may be a number', async t => {
    for (const username of ['a\0b', '🍪', '\ud800', '\udfff', `'"\\`, '{a}', '},"data":{', 42]) {
      const fields = { username, [username]: [username] }
      t.strictSame((await other.call('guarded/read', await one.login(fields))).result, fields)
      t.strictSame((await other.call('open/list', undefined, String(username))).result, [fields])
    }
  })

  t.test('a dump holds nothing that works as a cookie', async t => {
    const cookie = await one.login({ username: 'dumped' })
    const [id, secret] = cookie.slice(4).split('.')
    const text = await dump()
    t.ok(text.includes(id) && !text.includes(secret))
    const entry = text.slice(text.indexOf(`"id":"${id}"`))
    t.equal((await one.call('guarded/read', `sid=${id}.${/"secretHash":"(.{43})"/.exec(entry)[1]}`)).status, 401)
  })

  t.test('after kill -9 under load, every write that was answered is there, once', async t => {
    const victim = await startInstance(t, drivers[0], location)
    const cookies = await times(4, () => one.login({ username: 'loaded' }))
    const answered = []
    await times(16, async worker => {
      for (let n = 0; n < 200; n++) {
        const id = `${worker}-${n}`
        const answer = await victim.call('guarded/count', cookies[worker % 4], id).catch(() => undefined)
        if (answer === undefined) return
        if (answer.status === 200 && answered.push(id) === 150) process.kill(victim.pid, 'SIGKILL')
      }
    })
    const stored = (await times(4, n => other.call('guarded/read', cookies[n]))).flatMap(
      ({ result }) => result.ids ?? [],
    )
    t.ok(answered.length >= 150 && answered.length < 3200, 'it died under load')
    t.strictSame(
      answered.filter(id => !stored.includes(id)),
      [],
    )
    t.equal(new Set(stored).size, stored.length)
  })

  for (const [name, [begin, end]] of Object.entries(outages)) {
    t.test(`while the store is ${name}`, async t => {
      const instances = await Promise.all(drivers.map(driver => startInstance(t, driver, location, '1s')))
      const each = action => Promise.all(instances.map(action))
      const recovered = cookie =>
        each(({ call }) => until(async () => (await call('guarded/read', cookie)).status === 200))
      let cookie
      await until(async () => (cookie = await one.login({ username: 'patient' })))
      await recovered(cookie)
      const writes = each(({ call }, n) => call('guarded/count?held=1', cookie, n))
      await each(({ call }) => call('open/reached'))

      await begin()
      try {
        await each(({ call }) => call('open/release'))
        t.strictSame(distinct(await writes), [503], 'a write gets 503')
        await each(async ({ call }) => {
          async function flood() {
            const answers = []
            await times(50, async () => {
              while (answers.length < 2000) answers.push(await call('guarded/read', cookie))
            })
            return distinct(answers)
          }
          t.strictSame(await flood(), [503], 'guarded routes give 503')
          const before = (await call('open/heap')).result
          await flood()
          await flood()
          const growth = (await call('open/heap')).result - before
          t.ok(growth < 1_500_000, `memory does not pile up over 4,000 more: ${growth} bytes`)
          t.hasStrict(await call('open/open', cookie), { status: 200, result: 'open' }, 'unguarded ones still serve')
        })
      } finally {
        await end()
      }

      await recovered(cookie)
      const { ids = [] } = (await instances[0].call('guarded/read', cookie)).result
      t.equal(new Set(ids).size, ids.length, 'no timed-out update was applied twice')
      t.strictSame(await each(({ isAlive }) => isAlive()), [true, true])
    })
  }
}

export const serverOutages = server => ({
  frozen: [server.freeze, server.thaw],
  'stopped, then restarted': [server.stop, server.start],
})
