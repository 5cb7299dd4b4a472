import { createRequire } from 'node:module'

const require = createRequire(import.meta.url)

/** Loads a separate copy of a package. `change` may alter its modules before the main one loads. */
export function freshCopy(name, change = () => {}) {
  const isInPackage = path => path.replaceAll('\\', '/').includes(`/node_modules/${name}/`)
  const held = Object.entries(require.cache).filter(([path]) => isInPackage(path))
  const forget = () => Object.keys(require.cache).forEach(path => isInPackage(path) && delete require.cache[path])
  forget()
  try {
    change(require)
    return require(name)
  } finally {
    forget()
    Object.assign(require.cache, Object.fromEntries(held))
  }
}

/** Returns a Fastify in which the private symbols under these keys have other descriptions, as any release may give them. */
export const fastifyWithout = (...keys) =>
  freshCopy('fastify', require => keys.forEach(key => (require('fastify/lib/symbols.js')[key] = Symbol('renamed'))))

/** Returns a copy of a Fastify that announces no app, which is how an app looks that was made before we were imported. */
export function unannounced(name = 'fastify', ...renamed) {
  const diagnostics = require('node:diagnostics_channel')
  const { channel } = diagnostics
  diagnostics.channel = id => channel(id === 'fastify.initialization' ? 'unheard' : id)
  try {
    return freshCopy(name, require =>
      renamed.forEach(key => (require(`${name}/lib/symbols.js`)[key] = Symbol('renamed'))),
    )
  } finally {
    diagnostics.channel = channel
  }
}
