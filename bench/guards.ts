// npm run bench:guards [-- PATTERN]: what a guard costs in other frameworks, and what `load` costs beyond `permit`.
import { type Contender, logIn, prepare, sideBySide, startServer, withScope } from './harness.js'
import { FIELDS, type Setup } from './setup.js'
import { prepareSockets } from './socket-load.js'
import { median, printTable, ratio, withSpread } from './statistics.js'
import { matching } from './workloads.js'

/** A call with no route is an event on a socket. */
const CALLS: { title: string; framework: Setup['framework']; route?: string }[] = [
  { title: 'tRPC call', framework: 'trpc', route: 'GET /trpc/me' },
  {
    title: `GraphQL query, ${FIELDS} guarded fields`,
    framework: 'graphql',
    route: 'GET /graphql?query=%7Bitems%7Bowner%7D%7D',
  },
  { title: 'socket.io event', framework: 'socket.io' },
  { title: 'Nest controller', framework: 'nest', route: 'GET /' },
  { title: '`load`, against `permit`', framework: 'load', route: 'GET /' },
]

const table: string[][] = []
for (const { title, framework, route } of matching(CALLS, process.argv[2])) {
  const [guarded, plain] = await withScope(async scope => {
    const contenders: Contender[] = []
    for (const isPlain of [false, true]) {
      const url = await startServer(scope, 'guards-server.ts', { mechanism: 'session', framework, isPlain })
      contenders.push(
        route === undefined
          ? await prepareSockets(scope, title, url, await logIn(url, 50))
          : await prepare(scope, title, url, route, await logIn(url, 1000)),
      )
    }
    return (await sideBySide(contenders)).map(({ costs }) => costs)
  })
  const row = [title, median(guarded).toFixed(0), median(plain).toFixed(0), withSpread(ratio(guarded, plain))]
  console.error(row.join(' | '))
  table.push(row)
}
printTable(['Call', 'With, µs', 'Without, µs', 'With ÷ without'], table)
