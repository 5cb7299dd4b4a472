import type { FastifyInstance } from 'fastify'
import { errors } from '../reporting/errors.js'
import { onceLogger } from '../reporting/warn-once.js'

// An app that has moved over may still call a decorator of @fastify/jwt or @fastify/session. These stand-ins throw an
// error that names the new form. They are added when the app is ready, and only where the name is free, so the real
// plugins can be registered beside this package.

/** Makes the stand-ins of one app. They log too, since apps wrap `jwtVerify()` in a `catch` that answers 401. */
function standIns(app: FastifyInstance): (old: string, fix: string) => () => never {
  const warnOnce = onceLogger(app.log)
  return (old, fix) => () => {
    const error = new errors.InvalidUse(`${old} is not part of fastify-auth-suite. Use ${fix}`)
    warnOnce(error.message)
    throw error
  }
}

const GUARD =
  'the guard guard(isWebToken), as a preHandler or through its require(request), and read request.auth.token'

function whenReady(app: FastifyInstance, decorate: () => void): void {
  // Just before `onReady`, Fastify bypasses the request and reply classes of a scope that has not decorated them.
  app.decorateRequest(Symbol('in use'), () => undefined).decorateReply(Symbol('in use'), () => undefined)
  app.addHook('onReady', done => {
    decorate()
    done()
  })
}

export function explainFormerJwtCalls(app: FastifyInstance): void {
  const useInstead = standIns(app)
  whenReady(app, () => {
    for (const name of ['jwtVerify', 'jwtDecode']) {
      if (!app.hasRequestDecorator(name)) app.decorateRequest(name, useInstead(`request.${name}()`, GUARD))
    }
    if (!app.hasReplyDecorator('jwtSign')) app.decorateReply('jwtSign', useInstead('reply.jwtSign()', 'tokenSigner'))
    if (!app.hasDecorator('jwt')) {
      app.decorate('jwt', {
        sign: useInstead('app.jwt.sign()', 'tokenSigner'),
        verify: useInstead('app.jwt.verify()', 'tokenVerifier'),
        decode: useInstead('app.jwt.decode()', 'tokenVerifier'),
        lookupToken: useInstead('app.jwt.lookupToken()', GUARD),
      })
    }
  })
}

export function explainFormerSessionCalls(app: FastifyInstance): void {
  const useInstead = standIns(app)
  whenReady(app, () => {
    if (!app.hasDecorator('decryptSession')) {
      app.decorate(
        'decryptSession',
        useInstead('app.decryptSession()', 'request.session, which a WebSocket route has too'),
      )
    }
    if (!app.hasRequestDecorator('sessionStore')) {
      const refuse = useInstead('request.sessionStore', 'app.sessions to list and end sessions')
      const store = { get: refuse, set: refuse, destroy: refuse, all: refuse }
      app.decorateRequest('sessionStore', { getter: () => store })
    }
  })
}
