import type { FastifyBaseLogger } from 'fastify'

/** Makes a function that logs each warning only the first time. They are about the app's code, so once is enough. */
export function onceLogger(log: FastifyBaseLogger): (warning: string) => void {
  const logged = new Set<string>()
  return warning => {
    if (!logged.has(warning)) log.warn(warning)
    logged.add(warning)
  }
}
