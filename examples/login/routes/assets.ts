import { readFileSync } from 'node:fs'
import type { FastifyInstance } from 'fastify'

const TYPES = { 'style.css': 'text/css', 'expiry.js': 'text/javascript', 'local-time.js': 'text/javascript' }

export function assetRoutes(app: FastifyInstance): void {
  for (const [name, type] of Object.entries(TYPES)) {
    const content = readFileSync(new URL(`../assets/${name}`, import.meta.url))
    // With `session: false`, these requests neither read the store nor extend the session.
    app.get(`/assets/${name}`, { config: { public: true, session: false } }, (_, reply) =>
      reply.type(type).send(content),
    )
  }
}
