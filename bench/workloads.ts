import { generateKeyPairSync, randomBytes, randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { tokenSigner } from '../dist/index.js'
import { scratchFolder } from '../test/support/processes.js'
import { startPostgres, startRedis } from '../test/support/servers.js'
import { type Credential, logIn, type Scope } from './harness.js'
import type { Setup } from './setup.js'

const USERS = 1000
// Sent in turn, twice as many tokens as either cache holds are never found in it.
const UNSEEN_TOKENS = 10_000

export interface Workload {
  readonly title: string
  readonly route: string
  /** Ours over the peer's best or, with no peer, over bare Fastify. */
  readonly target?: number
  readonly peerSettings: ('default' | 'tuned')[]
  setUp(scope: Scope): Promise<{ setup: Setup; credentials: (url: string) => Promise<Credential[]> }>
}

const STORES = {
  memory: { label: 'memory', targets: [2, 2], locate: () => '' },
  redis: { label: 'Redis', targets: [2, 1.5], locate: async (scope: Scope) => (await startRedis(scope, [])).url },
  postgres: { label: 'PostgreSQL', targets: [3, 1], locate: async (scope: Scope) => (await startPostgres(scope)).url },
  sqlite: { label: 'SQLite', targets: [], locate: (scope: Scope) => join(scratchFolder(scope), 'sessions.db') },
}

function sessions(store: keyof typeof STORES): Workload[] {
  const { label, targets, locate } = STORES[store]
  return ['read', 'write'].map((action, index) => ({
    title: `Session ${action}, ${label}`,
    route: action === 'read' ? 'GET /' : 'POST /',
    target: targets[index],
    peerSettings: store === 'sqlite' ? [] : ['default', 'tuned'],
    setUp: async scope => ({
      setup: { mechanism: 'session', store, location: await locate(scope) },
      credentials: url => logIn(url, USERS),
    }),
  }))
}

function fixed(setup: Setup, authorizations: string[]): ReturnType<Workload['setUp']> {
  const credentials = authorizations.map(authorization => ({ authorization }))
  return Promise.resolve({ setup, credentials: () => Promise.resolve(credentials) })
}

function tokens(seen: boolean): Workload[] {
  return ['HS256', 'RS256'].map(algorithm => ({
    title: `JWT ${seen ? 'seen before' : 'never seen'}, ${algorithm}`,
    route: 'GET /',
    target: seen ? 1.4 : 1,
    peerSettings: ['default', 'tuned'],
    setUp() {
      const secret = randomBytes(32).toString('hex')
      const pair = algorithm === 'RS256' ? generateKeyPairSync('rsa', { modulusLength: 2048 }) : undefined
      const sign = tokenSigner({ secret, privateKey: pair?.privateKey, expiresIn: '1h' })
      const bearer = (_: unknown, n: number) =>
        `Bearer ${sign({ sub: `user-${n % USERS}`, jti: randomUUID(), scope: 'read write' })}`
      const key = pair?.publicKey.export({ format: 'pem', type: 'spki' }).toString() ?? secret
      return fixed({ mechanism: 'jwt', key }, Array.from({ length: seen ? USERS : UNSEEN_TOKENS }, bearer))
    },
  }))
}

export const WORKLOADS: Workload[] = [
  ...sessions('memory'),
  ...sessions('redis'),
  ...sessions('postgres'),
  ...tokens(true),
  ...tokens(false),
  {
    title: 'Basic',
    route: 'GET /',
    target: 1,
    peerSettings: ['default'],
    setUp: () =>
      fixed(
        { mechanism: 'basic' },
        Array.from({ length: USERS }, (_, n) => `Basic ${btoa(`user-${n}:user-${n}-password`)}`),
      ),
  },
  ...sessions('sqlite'),
  {
    title: 'No cookie',
    route: 'GET /open',
    target: 0.9,
    peerSettings: [],
    setUp: () => fixed({ mechanism: 'session' }, []),
  },
]
