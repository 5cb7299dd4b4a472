// One process of an app that serves socket.io as the manual says, with its sessions in Redis: node socket-io-instance.js URL
import Fastify from 'fastify'
import { session } from 'fastify-auth-suite'
import { admin, loggedIn } from '../support/app.js'
import { connect } from '../support/clients.js'
import { runBlock } from '../support/markdown.js'

const { store } = await connect.ioredis(process.argv[2])
const app = Fastify()
await app.register(session, { identify: data => data.username, store, cookie: { name: 'sid', secure: false } })
await runBlock('docs/socket-io.md', 'guardSockets', {
  app,
  loggedIn,
  admin,
  db: { report: year => `report of ${year}` },
})
app.get('/', (_request, reply) => reply.type('text/html').send('<script src="/socket.io/socket.io.js"></script>'))
app.post('/login', request => request.session.login({ username: 'boss', admin: true }).then(() => 'in'))
app.post('/logout', request => request.session.destroy().then(() => 'out'))
console.log(await app.listen({ host: '127.0.0.1', port: 0 }))
