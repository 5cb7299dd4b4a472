// TypeScript 5.9 does not narrow here, as the docs say.
import Fastify from 'fastify'
import { exactly } from '../merged/exactly.js'
import { loggedIn } from '../scopes/guards.js'

const text = exactly<string>()
Fastify().get('/', { preHandler: [loggedIn, (_request, _reply, done) => done()] }, r => text(r.auth.username))
