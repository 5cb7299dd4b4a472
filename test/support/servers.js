import { execFileSync } from 'node:child_process'
import { chownSync, existsSync, readdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { until } from './until.js'
import { findProgram } from './needs.js'
import { freePort, scratchFolder, startProcess } from './processes.js'

// Debian keeps PostgreSQL's programs off the PATH.
const DEBIAN = '/usr/lib/postgresql'
const postgresFolders = existsSync(DEBIAN) ? readdirSync(DEBIAN).map(version => join(DEBIAN, version, 'bin')) : []

export const redisServer = findProgram('redis-server')
export const initdb = findProgram('initdb', ...postgresFolders)
export const mariadbd = findProgram('mariadbd')
export const pgbouncer = findProgram('pgbouncer')

/** A server that can be stopped, started again with its data, and frozen. */
async function controllable(start, processIds) {
  let server = await start()
  const signal = name => {
    for (const pid of processIds(server.pid)) process.kill(pid, name)
  }
  return {
    stop: () => server.stop(),
    start: async () => void (server = await start()),
    freeze: () => signal('SIGSTOP'),
    thaw: () => signal('SIGCONT'),
  }
}

export async function startRedis(t, settings = ['--appendonly', 'yes']) {
  const port = await freePort()
  const args = ['--port', port, '--bind', '127.0.0.1', '--dir', scratchFolder(t), '--save', '', ...settings]
  const start = () => startProcess(t, redisServer, args, { ready: /Ready to accept/, stopSignal: 'SIGTERM' })
  const cli = (...command) =>
    execFileSync('redis-cli', ['-h', '127.0.0.1', '-p', port, ...command], { encoding: 'utf8' })
  return { port, url: `redis://127.0.0.1:${port}`, cli, ...(await controllable(start, pid => [pid])) }
}

export async function startRedisCluster(t, size = 3) {
  const nodes = []
  const firstSlot = index => Math.round((16_384 * index) / size)
  while (nodes.length < size) {
    const range = [firstSlot(nodes.length), firstSlot(nodes.length + 1) - 1]
    const bus = await freePort()
    const node = await startRedis(t, ['--appendonly', 'yes', '--cluster-enabled', 'yes', '--cluster-port', bus])
    node.cli('cluster', 'addslotsrange', ...range)
    for (const earlier of nodes) earlier.cli('cluster', 'meet', '127.0.0.1', node.port, bus)
    nodes.push(node)
  }
  const formed = () => until(() => nodes.every(node => node.cli('cluster', 'info').includes('cluster_state:ok')))
  await formed()
  const onAll = method => () => Promise.all(nodes.map(node => node[method]()))
  return {
    nodes,
    url: nodes[0].url,
    stop: onAll('stop'),
    start: () => onAll('start')().then(formed),
    freeze: onAll('freeze'),
    thaw: onAll('thaw'),
  }
}

/** PostgreSQL and PgBouncer refuse to run as root. Gives the options to spawn them with. */
function unprivileged(folder) {
  if (process.getuid() !== 0) return { cwd: folder }
  const [uid, gid] = ['-u', '-g'].map(flag => Number(execFileSync('id', [flag, 'nobody'])))
  chownSync(folder, uid, gid)
  return { cwd: folder, uid, gid }
}

export async function startPostgres(t) {
  const [folder, port] = [scratchFolder(t), await freePort()]
  const owner = unprivileged(folder)
  execFileSync(initdb, ['-D', 'data', '-U', 'test', '-A', 'trust', '-E', 'UTF8', '--no-locale', '--no-sync'], owner)
  const args = ['-D', 'data', '-p', port, '-h', '127.0.0.1', '-k', folder]
  const options = { ...owner, ready: /ready to accept connections/, stopSignal: 'SIGINT' }
  const postgres = join(dirname(execFileSync('realpath', [initdb], { encoding: 'utf8' })), 'postgres')
  const family = pid => [pid, ...execFileSync('pgrep', ['-P', pid], { encoding: 'utf8' }).match(/\d+/g).map(Number)]
  const server = await controllable(() => startProcess(t, postgres, args, options), family)
  return { port, url: `postgres://test@127.0.0.1:${port}/postgres`, ...server }
}

export async function startPgBouncer(t, postgres) {
  const [folder, port] = [scratchFolder(t), await freePort()]
  const settings = [
    `[databases]\npostgres = host=127.0.0.1 port=${postgres.port} user=test`,
    `[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =`,
    'auth_type = any\npool_mode = transaction\ndefault_pool_size = 2\n',
  ]
  writeFileSync(join(folder, 'pgbouncer.ini'), settings.join('\n'))
  await startProcess(t, pgbouncer, ['pgbouncer.ini'], { ...unprivileged(folder), ready: /process up/ })
  return { url: `postgres://test@127.0.0.1:${port}/postgres` }
}

export async function startMariaDb(t) {
  const [folder, port] = [scratchFolder(t), await freePort()]
  const owner = unprivileged(folder)
  const common = ['--no-defaults', `--datadir=${folder}/data`, '--innodb-log-file-size=8M']
  execFileSync('mariadb-install-db', [...common, '--auth-root-authentication-method=normal'], {
    ...owner,
    stdio: 'pipe',
  })
  const args = [...common, `--port=${port}`, '--bind-address=127.0.0.1', `--socket=${folder}/socket`]
  await startProcess(t, mariadbd, args, { ...owner, ready: /ready for connections/ })
  return { url: `mysql://root@127.0.0.1:${port}/test` }
}
