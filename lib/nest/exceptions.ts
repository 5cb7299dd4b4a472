import * as common from '@nestjs/common'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { answerThrownRefusal } from '../guards/rules/refusal.js'
import { isRefusal } from '../reporting/errors.js'
import { loadedWebsockets } from './private-names.js'

// A refusal in Nest's terms, so that the app's filters understand it and Nest does not log it. Any other error stays as it is.

const HTTP_EXCEPTIONS: Record<number, new (body: object, options: { cause: Error }) => Error> = {
  401: common.UnauthorizedException,
  403: common.ForbiddenException,
  404: common.NotFoundException,
  409: common.ConflictException,
  503: common.ServiceUnavailableException,
}

/** The cause is not enumerable, so that a filter that sends the whole exception does not send a store's error. */
const withCause = (exception: Error, cause: Error & { code: string }): Error =>
  Object.defineProperty(Object.assign(exception, { code: cause.code }), 'cause', { value: cause, enumerable: false })

export function forHttp(error: unknown): unknown {
  if (!isRefusal(error)) return error
  const { statusCode, code, message } = error
  const Exception = HTTP_EXCEPTIONS[statusCode] ?? common.ForbiddenException
  return withCause(new Exception({ statusCode, code, message }, { cause: error }), error)
}

export function forGateway(error: unknown): unknown {
  const WsException = loadedWebsockets()?.WsException
  if (!isRefusal(error) || WsException === undefined) return error
  return withCause(new WsException({ status: 'error', code: error.code, message: error.message }), error)
}

/** Apollo's driver overwrites the code of an `HttpException`, and Nest logs a `GraphQLError`. This kind escapes both. */
export function forResolver(error: unknown): unknown {
  if (!isRefusal(error)) return error
  const extensions = { code: error.code }
  return withCause(Object.assign(new common.IntrinsicException(error.message), { extensions }), error)
}

export function forCall(context: common.ArgumentsHost, error: unknown): unknown {
  const kind = context.getType<string>()
  if (kind === 'ws') return forGateway(error)
  if (kind === 'graphql') return forResolver(error)
  if (kind !== 'http' || !isRefusal(error)) return error
  // Nest catches the error, so Fastify's `onError` hooks never run. This one adds the challenge, and arms `loginRedirect`.
  const [request, reply] = context.getArgs<[FastifyRequest, FastifyReply]>()
  answerThrownRefusal(request, reply, error, () => undefined)
  return forHttp(error)
}
