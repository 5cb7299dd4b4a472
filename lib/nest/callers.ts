import type { ArgumentsHost } from '@nestjs/common'
import { Caller, isFastifyReply, isFastifyRequest } from '../adapters/caller.js'
import { httpTransport } from '../adapters/transports.js'
import { errors } from '../reporting/errors.js'
import { GatewayConnection, type GatewayHost } from './connection.js'
import { graphqlCaller, type GraphqlContexts } from './graphql-context.js'

/** What a call needs of its app, once that has a Fastify instance. */
export interface ServingApp extends GatewayHost {
  readonly graphql?: GraphqlContexts | undefined
}

async function find(call: ArgumentsHost, app: ServingApp | undefined): Promise<Caller | undefined> {
  const [kind, [first, second]] = [call.getType<string>(), call.getArgs<unknown[]>()]
  if (kind === 'ws') return GatewayConnection.of(first)?.caller
  if (kind === 'graphql') return app?.graphql && graphqlCaller(call, app.graphql)
  if (kind !== 'http' || app === undefined || !isFastifyRequest(first) || !isFastifyReply(second)) return undefined
  return new Caller({ transport: httpTransport(app.read, first, second), options: app.watchOptions })
}

/** Returns the client behind a call. A kind of call that we do not know is refused. */
export async function callerOf(call: ArgumentsHost, app: ServingApp | undefined): Promise<Caller> {
  const [caller, kind] = [await find(call, app), call.getType<string>()]
  if (caller !== undefined) return caller
  throw new errors.InvalidUse(
    app === undefined && ['http', 'ws', 'graphql'].includes(kind)
      ? '@Allow() and @AuthOf() need AuthSuiteModule.forRoot() in the imports of a Fastify app'
      : `This ${kind} call has no request, so it cannot be guarded. If it needs no user, mark its handler @Public()`,
  )
}
