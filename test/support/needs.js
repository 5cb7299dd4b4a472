import { existsSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { delimiter, join } from 'node:path'
import { errorCodes } from 'fastify'

export function findProgram(name, ...moreFolders) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin', ...moreFolders]
  return folders.map(folder => join(folder, name)).find(existsSync)
}

/** Test options that skip, with the reason, if a program is missing. In CI that is a failure. */
export function needs(programs) {
  if (process.env.QUICK_TESTS) return { skip: 'test:quick starts no server or browser' }
  const missing = Object.keys(programs).filter(name => programs[name] === undefined)
  if (missing.length === 0) return {}
  if (process.env.CI) throw new Error(`not installed: ${missing.join(', ')}`)
  return { skip: `not installed: ${missing.join(', ')}` }
}

export const needsHandlerTimeout = { skip: !errorCodes.FST_ERR_HANDLER_TIMEOUT && 'this Fastify has no handlerTimeout' }

/** The RFCs' examples are not ours to ship. Gives them and the test options, which skip if the file is missing. */
export function rfcVectors(file) {
  const path = join(process.env.RFC_VECTORS ?? join(import.meta.dirname, '../../../shared/vectors'), file)
  if (!existsSync(path)) return [undefined, { skip: `${file} is missing: set RFC_VECTORS to its folder` }]
  return [JSON.parse(readFileSync(path, 'utf8')), {}]
}

const [, minor] = JSON.parse(
  readFileSync(createRequire(import.meta.url).resolve('fastify/package.json')),
).version.split('.')
export const needsApollo = { skip: Number(minor) < 3 && "Apollo's plugin needs Fastify 5.3" }
