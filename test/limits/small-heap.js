// Run by small-heap.test.js with a small heap. It offers the memory store, or a token verifier, several times what the heap
// can hold. It prints what was kept.
import Fastify from 'fastify'
import { memoryStore, session, tokenSigner, tokenVerifier } from 'fastify-auth-suite'
import { sessionCookie } from 'fastify-auth-suite/testing'

const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed / 2 ** 20)
const times = (length, make) => Array.from({ length }, (_, index) => make(index))

const DRAFTS = {
  ascii: 'x'.repeat(60_000),
  wide: `€${'x'.repeat(60_000)}`,
  // It has only ASCII, but V8 keeps it in two bytes for each character, like the text that it was cut from.
  cut: `€${'x'.repeat(60_000)}`.slice(1),
}

async function sessions(kind) {
  const [logs, store] = [[], memoryStore()]
  const app = Fastify({ logger: { level: 'warn', stream: { write: line => logs.push(JSON.parse(line).msg) } } })
  await app.register(session, { identify: data => data.username, store, cookie: { name: 'sid' } })
  app.get('/', request => request.auth.username ?? 'nobody')
  const member = await sessionCookie(app, { username: 'member' })
  const before = heap()
  for (let n = 0; n < 3000; n++) await sessionCookie(app, { n, draft: DRAFTS[kind] })
  const kept = heap() - before
  return { kept, logs, oldest: (await app.inject({ url: '/', headers: { cookie: member } })).body }
}

const CLAIMS = {
  groups: n => times(200, k => `${n}-${k}`.padStart(36, '0')),
  wide: n => `€${n}`.padEnd(11_000, 'x'),
  empty: () => times(3500, () => ({})),
  keys: n => times(600, k => ({ [`${n}-${k}`]: 1 })),
}

async function tokens(kind) {
  const secret = 'k'.repeat(32)
  const [sign, verify, before] = [tokenSigner({ secret }), tokenVerifier({ secret }), heap()]
  for (let n = 0; n < 1500; n++) await verify(sign({ sub: `user ${n}`, value: CLAIMS[kind](n) }))
  return { kept: heap() - before, last: (await verify(sign({ sub: 'last' }))).sub }
}

const [what, kind] = process.argv.slice(2)
console.log(JSON.stringify(await { sessions, tokens }[what](kind)))
