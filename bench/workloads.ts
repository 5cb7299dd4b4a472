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
  /** The status that each request must get. Default 200. */
  readonly status?: number
  readonly peerSettings: ('default' | 'tuned')[]
  /** floor.ts has this workload, with its cache of tokens on or off. */
  readonly floor?: 'default' | 'tuned' | undefined
  setUp(scope: Scope): Promise<{ setup: Setup; credentials: (url: string) => Promise<Credential[]> }>
}

const STORES = {
  memory: { label: 'memory', locate: () => '' },
  redis: { label: 'Redis', locate: async (scope: Scope) => (await startRedis(scope, [])).url },
  postgres: { label: 'PostgreSQL', locate: async (scope: Scope) => (await startPostgres(scope)).url },
  sqlite: { label: 'SQLite', locate: (scope: Scope) => join(scratchFolder(scope), 'sessions.db') },
}
const ROUTES = { read: 'GET /', write: 'POST /', login: 'POST /login/:user' }

function session(action: keyof typeof ROUTES, store: keyof typeof STORES, more: Partial<Setup> = {}): Workload {
  const { label, locate } = STORES[store]
  return {
    title: `Session ${action}, ${label}`,
    route: ROUTES[action],
    peerSettings: store === 'sqlite' ? [] : ['default', 'tuned'],
    floor: (store === 'memory' && Object.keys(more).length === 0) || more.usesIoredis ? 'default' : undefined,
    setUp: async scope => ({
      setup: { mechanism: 'session', store, location: await locate(scope), ...more },
      credentials: url => logIn(url, action === 'login' ? 0 : USERS),
    }),
  }
}

const sessions = (store: keyof typeof STORES): Workload[] =>
  (['read', 'write', 'login'] as const).map(action => session(action, store))

function fixed(setup: Setup, authorizations: string[]): ReturnType<Workload['setUp']> {
  const credentials = authorizations.map(authorization => ({ authorization }))
  return Promise.resolve({ setup, credentials: () => Promise.resolve(credentials) })
}

function tokens(seen: boolean): Workload[] {
  return ['HS256', 'RS256'].map(algorithm => ({
    title: `JWT ${seen ? 'seen before' : 'never seen'}, ${algorithm}`,
    route: 'GET /',
    peerSettings: ['default', 'tuned'],
    floor: seen ? 'tuned' : 'default',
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
  { ...session('read', 'memory', { padding: 3800 }), title: 'Session read, 4 KB, memory' },
  { ...session('read', 'memory', { isProtected: true }), title: 'Protected scope, memory' },
  {
    ...session('read', 'memory'),
    title: 'Refused request',
    status: 401,
    setUp: () => fixed({ mechanism: 'session' }, []),
  },
  ...sessions('redis'),
  { ...session('login', 'redis', { usesIoredis: true }), title: 'Session login, Redis, ioredis' },
  { ...session('read', 'redis', { isSealed: true }), title: 'Sealed read, Redis' },
  { ...session('write', 'redis', { isSealed: true }), title: 'Sealed write, Redis' },
  ...sessions('postgres'),
  ...tokens(true),
  ...tokens(false),
  {
    title: 'Basic',
    route: 'GET /',
    peerSettings: ['default'],
    floor: 'default',
    setUp: () =>
      fixed(
        { mechanism: 'basic' },
        Array.from({ length: USERS }, (_, n) => `Basic ${btoa(`user-${n}:user-${n}-password`)}`),
      ),
  },
  session('read', 'sqlite'),
  session('write', 'sqlite'),
  {
    title: 'No cookie',
    route: 'GET /open',
    peerSettings: [],
    floor: undefined,
    setUp: () => fixed({ mechanism: 'session' }, []),
  },
]

/** Returns those whose titles match a regular expression, or all if there is none. */
export const matching = <Titled extends { title: string }>(all: Titled[], pattern = ''): Titled[] =>
  all.filter(({ title }) => new RegExp(pattern, 'i').test(title))
