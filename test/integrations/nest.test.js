// The blocks of docs/nest.md, as an app that `tsc` compiles with a Nest project's settings.
import { once } from 'node:events'
import { cpSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { io } from 'socket.io-client'
import t from 'tap'
import { PACKAGES } from '../lib/nest/releases.js'
import { readPage } from '../support/markdown.js'
import { followNestPage, startNestApp, writeNestApp } from '../support/nest-page.js'
import { ROOT, scratchFolder } from '../support/processes.js'

/** Gives a folder one release of Nest, the Fastify that it depends on, and a copy of our build. */
function install(folder, release) {
  const modules = join(folder, 'node_modules')
  const fastify = createRequire(join(PACKAGES[release], 'platform-fastify/')).resolve('fastify')
  const own = { '@nestjs': PACKAGES[release], fastify: dirname(fastify) }
  mkdirSync(modules)
  for (const name of readdirSync(join(ROOT, 'node_modules')))
    symlinkSync(own[name] ?? join(ROOT, 'node_modules', name), join(modules, name))
  for (const name of ['dist', 'package.json'])
    cpSync(join(ROOT, name), join(modules, 'fastify-auth-suite', name), { recursive: true })
}

t.jobs = 2
for (const [release, type] of [
  [11, 'commonjs'],
  [12, 'commonjs'],
  [12, 'module'],
]) {
  t.test(
    `the manual's app compiles, passes its test and guards each handler on Nest ${release}, as ${type}`,
    async t => {
      const folder = scratchFolder(t)
      install(folder, release)
      writeNestApp(folder)
      writeFileSync(join(folder, 'package.json'), JSON.stringify({ type }))
      writeFileSync(join(folder, 'src/whole.ts'), readPage('test/integrations/nest-app.txt'))
      await followNestPage(t, folder)

      const url = `http://${await startNestApp(t, folder, 'dist/whole.js')}`
      const post = (path, body, headers) =>
        fetch(url + path, {
          method: 'POST',
          headers: { ...headers, 'content-type': 'application/json' },
          body: JSON.stringify(body),
        })
      t.strictSame(
        [(await post('/login', {})).status, (await post('/login', { username: 'member' })).status],
        [401, 401],
      )
      const login = await post('/login', { username: 'member', password: 'secret' })
      const headers = { cookie: login.headers.getSetCookie()[0].split(';')[0] }
      const status = async path => (await fetch(url + path, { headers })).status
      t.strictSame([await status('/notes/member'), await status('/notes/ann')], [200, 403])

      const me = async headers => (await post('/graphql', { query: '{ me }' }, headers)).json()
      t.strictSame(
        [(await me(headers)).data.me, (await me()).errors[0].extensions.code],
        ['member', 'AUTH_UNAUTHORIZED'],
      )

      const [member, stranger] = [headers, {}].map(extraHeaders => io(`${url}/chat`, { forceNew: true, extraHeaders }))
      t.teardown(() => [member, stranger].forEach(socket => socket.close()))
      const [name, [refusal]] = await Promise.all([member.emitWithAck('me'), once(stranger, 'connect_error')])
      t.strictSame([name, refusal.data.code], ['member', 'AUTH_UNAUTHORIZED'])

      await post('/logout', {}, headers)
      t.equal(await status('/me'), 401)
    },
  )
}
