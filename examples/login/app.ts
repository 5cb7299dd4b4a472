import formBody from '@fastify/formbody'
import Fastify from 'fastify'
import { auth, type AuthOptions } from './auth.js'
import type { DemoAccount } from './demo.js'
import { errorPage, handleError } from './pages/errors.js'
import { accountRoutes } from './routes/account.js'
import { adminRoutes } from './routes/admin.js'
import { assetRoutes } from './routes/assets.js'
import { loginRoutes } from './routes/login.js'
import { orgRoutes } from './routes/orgs.js'
import { throttle } from './throttle.js'

export async function buildApp({ production, store, demoAccounts }: AuthOptions & { demoAccounts: DemoAccount[] }) {
  // In production a proxy on this machine serves HTTPS. Unless it is trusted, all clients share one address and its limit.
  const trustProxy = production && '127.0.0.1'
  // A malformed URL never reaches the error handler, so `frameworkErrors` names it again.
  const app = Fastify({ logger: { level: 'warn' }, trustProxy, frameworkErrors: handleError })
  await app.register(auth, { production, store })
  await app.register(throttle)
  await app.register(formBody)
  app.setErrorHandler(handleError)
  app.setNotFoundHandler((_request, reply) => errorPage(reply, 404))

  await app.register(loginRoutes, { demoAccounts })
  await app.register(accountRoutes)
  await app.register(orgRoutes)
  await app.register(adminRoutes)
  await app.register(assetRoutes)
  return app
}
