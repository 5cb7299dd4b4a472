/** What a server under test is asked to be. It arrives as JSON in the process's first argument. */
export interface Setup {
  mechanism: 'none' | 'session' | 'jwt' | 'basic'
  store?: 'memory' | 'redis' | 'postgres' | 'sqlite'
  location?: string
  /** An HMAC secret, or a public key as PEM. */
  key?: string
  /** The peer's fastest setting, in place of its default. */
  tuned?: boolean
  /** Our Redis store runs on ioredis, in place of node-redis. The peer's store supports only node-redis. */
  usesIoredis?: boolean
  /** The store is wrapped in `sealedStore`. */
  isSealed?: boolean
  /** Bytes of further data in each session. */
  padding?: number
  /** The routes are under `protect` and `denyByDefault`. */
  isProtected?: boolean
  /** Each write first meets a conflict. */
  hasConflicts?: boolean
  /** Sessions to put in the memory store beforehand. */
  crowd?: number
  /** For guards-server.ts: where the guard stands. */
  framework?: 'trpc' | 'graphql' | 'socket.io' | 'nest' | 'load'
  /** For guards-server.ts: it is the app to compare with, which has no guard, or a `permit` in place of `load`. */
  isPlain?: boolean
  /** Fastify's logger is off. */
  isSilent?: boolean
}

/** The number of guarded fields in the GraphQL query. */
export const FIELDS = 100

export const readSetup = (): Setup => JSON.parse(process.argv[2] ?? '') as Setup

/** Every contender has a logger, as apps do. It costs each request a child logger, even when it prints nothing. */
export const SERVER_OPTIONS = { logger: { level: 'warn' } }

export const isPassword = (username: string, password: string): boolean => password === `${username}-password`

/** Structured, as real sessions are: one long string would flatter every contender. */
export function cartOf(bytes = 0): { sku: string; name: string; quantity: number }[] {
  return Array.from({ length: Math.round(bytes / 60) }, (_, n) => ({
    sku: `sku-${10_000 + n}`,
    name: 'Green tea, loose',
    quantity: 1,
  }))
}
