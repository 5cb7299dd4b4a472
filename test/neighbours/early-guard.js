// Adds a guard before any plugin of ours has loaded, beside one tracer: node early-guard.js NAME before|after. It prints
// the guards that denyByDefault sees. Nothing is awaited between making the app and adding the guard, if it need not be.
import { NEIGHBOURS } from './neighbours.js'

const [name, order] = process.argv.slice(2)
const tracer = NEIGHBOURS[name]
const { default: Fastify } = await import('fastify')

if (order === 'before') await tracer.preload?.()
const { customAuth, denyByDefault, guard } = await import('fastify-auth-suite')
const member = guard(auth => auth.username !== undefined).named('member')
if (order === 'after') await tracer.preload?.()

const app = Fastify()
if (tracer.preload === undefined) await tracer.add(app)
app.addHook('preHandler', member)
await app.register(denyByDefault).register(customAuth, { authenticate: () => null })
if (!app.hasRequestDecorator('opentelemetry')) throw new Error('The app is not traced')
await app.post('/', () => 'private').ready()
console.log(JSON.stringify(app.routeAccess()[0].guards))
