import Fastify from 'fastify'
import { customAuth, guard, isWebToken, session } from 'fastify-auth-suite'
import { exactly } from '../merged/exactly.js'

// Nothing is merged into AuthTypes here.

class Client {
  name = 'client'
}

const app = Fastify()
await app.register(session, { identify: data => (typeof data.username === 'string' ? data.username : undefined) })
await app.register(session, { identify: false, create: () => new Client() })
await app.register(customAuth, { authenticate: () => new Client() })

const named = guard((auth): auth is { username: string } => typeof auth.username === 'string')
const client = guard((auth: object) => auth instanceof Client)

app.get('/', request => exactly<Record<string, unknown> | null>()(request.auth))
app.get('/', request => exactly<unknown>()(request.session.data.anything))
app.get('/', { preHandler: named }, request => exactly<string>()(request.auth.username))
app.get('/', { preHandler: client }, request => exactly<Client>()(request.auth))
app.get('/', { preHandler: guard(isWebToken) }, request => exactly<string | undefined>()(request.auth.token.sub))
// @ts-expect-error it may be null
app.get('/', request => request.auth.anything)
