// npm run bench:soak: five minutes of logins, logouts, new tokens and junk. The heap must level off.
import { randomBytes, randomUUID } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { tokenSigner } from '../dist/index.js'
import { startServer, withScope } from './harness.js'
import { printTable } from './statistics.js'

const MINUTES = Number(process.env.MINUTES ?? 5)
const key = randomBytes(32).toString('hex')
const sign = tokenSigner({ secret: key })
const random = (bytes: number): string => randomBytes(bytes).toString('base64url')

await withScope(async scope => {
  const url = await startServer(scope, 'soak-server.ts', { mechanism: 'session', key })
  const end = Date.now() + MINUTES * 60_000
  let requests = 0

  async function send(method: string, path: string, headers: Record<string, string>, status: number): Promise<string> {
    const response = await fetch(url + path, { method, headers })
    await response.text()
    if (response.status !== status) throw new Error(`${method} ${path} gave ${response.status}, not ${status}`)
    requests++
    return response.headers.getSetCookie()[0]?.split(';')[0] ?? ''
  }

  async function visit(): Promise<void> {
    for (let turn = 0; Date.now() < end; turn++) {
      const cookie = await send('POST', `/login/${randomUUID()}`, {}, 200)
      await send('GET', '/', { cookie }, 200)
      if (turn % 2 === 0) await send('POST', '/logout', { cookie }, 200)
      await send('GET', '/', { authorization: `Bearer ${sign({ jti: randomUUID() })}` }, 200)
      await send('GET', '/', { authorization: `Bearer ${random(27)}.${random(90)}.${random(32)}` }, 401)
      await send('GET', '/', { cookie: cookie.replace(/=.*/, `=${random(16)}.${random(32)}`) }, 401)
    }
  }

  const rows: (string | number)[][] = []
  async function watch(): Promise<void> {
    for (let minute = 1; minute <= MINUTES; minute++) {
      // At the same point in each minute's cycle of growth and sweep.
      await setTimeout(end - (MINUTES - minute) * 60_000 - 5000 - Date.now())
      const heap = (Number(await (await fetch(`${url}/heap`)).text()) / 2 ** 20).toFixed(1)
      rows.push([minute, requests, heap])
      console.error(`minute ${minute}/${MINUTES}: ${heap} MiB`)
    }
  }

  await Promise.all([watch(), ...Array.from({ length: 20 }, visit)])
  printTable(['Minute', 'Requests so far', 'Heap, MiB'], rows)
})
