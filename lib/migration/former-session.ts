import type { FastifyReply } from 'fastify'
import { asError, errors } from '../reporting/errors.js'
import { Controls } from '../session/controls.js'
import { surviving } from '../reporting/survive.js'
import type { Warn } from '../reporting/warn-once.js'

// With @fastify/session, `request.session` is the data and its methods in one object, and the methods take callbacks.
// Apps that have moved over, and plugins that were written for it, still treat it so. Each such use works here, or throws
// an error that names the new form.

type Method = (...args: unknown[]) => unknown

const TAKING_CALLBACKS = new Set<unknown>(['destroy', 'regenerate', 'reload', 'save'])
const FORMER_MEMBERS = new Map<unknown, string>([
  ['sessionId', 'request.session.id'],
  ['encryptedSessionId', "request.session.id, or login(fields, { via: 'header' }) to give a client its credential"],
  ['cookie', "login(fields, { expiration }), and the plugin's option cookie"],
])
const FORMER_METHODS = new Map<unknown, string>([
  ['options', 'login(fields, { expiration })'],
  ['touch', 'nothing: each request extends the session'],
  ['isModified', 'nothing: changes are found and saved'],
  ['isSaved', 'await request.session.save()'],
])

const OWN_EXPIRY =
  'your sessions have a field expiresAt. Read it as request.session.data.expiresAt: in a session that lacks the field, ' +
  "request.session.expiresAt is the session's own expiry, which lies in the future"

function refuse(name: string, fix: string | undefined): never {
  throw new errors.InvalidUse(`request.session.${name} is not part of fastify-auth-suite. Use ${fix ?? ''}`)
}

/** Calls a method and, if its last argument is a callback, reports to that in place of giving a promise. */
function callWithCallback(
  controls: Controls,
  method: Method,
  args: unknown[],
  onError: (error: unknown) => void,
): unknown {
  if (typeof args.at(-1) !== 'function') return method.apply(controls, args)
  const callback = args.pop() as Method
  ;(method.apply(controls, args) as Promise<unknown>).then(() => callback(), callback).catch(onError)
  return undefined
}

/** Passport's strategies keep their state under keys such as `oauth2:example.com`, which no member can be named. */
const isStrategyKey = (key: string | symbol): key is string => typeof key === 'string' && /[:.]/.test(key)

function setField(controls: Controls, key: string | symbol, value: unknown): true {
  // Other keys are refused, since a field named `id` or `save` could never be told from the member.
  if (!isStrategyKey(key)) {
    throw new errors.InvalidUse(
      `Cannot add property ${String(key)} to request.session. Set it on request.session.data, or call login()`,
    )
  }
  controls.set(key, value)
  return true
}

/** Loggers and shared hooks probe `request.session`. That must not fail on a route with no session, or in an outage. */
function dataIfAny(controls: Controls): object {
  try {
    return controls.data
  } catch {
    return {}
  }
}

/** Returns the object that apps see as `request.session`. What a callback throws becomes the reply. */
export function withFormerInterface(controls: Controls, reply: FastifyReply, warnOnce: Warn): Controls {
  const onError = surviving(reply.log, (error: unknown) => reply.send(asError(error)))
  return new Proxy(controls, {
    get(target, key) {
      // Apps may read a field of their own by this name, as they could before there was such a member.
      if (key === 'expiresAt' && key in dataIfAny(target)) {
        warnOnce(OWN_EXPIRY)
        return target.get(key)
      }
      if (key in target) {
        const member: unknown = Reflect.get(target, key)
        if (typeof member !== 'function' || !Object.hasOwn(Controls.prototype, key) || key === 'constructor')
          return member
        const method = member as Method
        return TAKING_CALLBACKS.has(key)
          ? (...args: unknown[]) => callWithCallback(target, method, args, onError)
          : method.bind(target)
      }
      if (typeof key === 'symbol') return undefined
      if (key in dataIfAny(target)) return target.get(key)
      if (FORMER_METHODS.has(key)) return () => refuse(`${key}()`, FORMER_METHODS.get(key))
      return FORMER_MEMBERS.has(key) ? refuse(key, FORMER_MEMBERS.get(key)) : undefined
    },
    set: setField,
    defineProperty: (target, key, { value }) => setField(target, key, value),
    deleteProperty: (target, key) => Reflect.deleteProperty(target.data, key),
    has: (target, key) => key in target || key in dataIfAny(target),
    ownKeys: target => Object.keys(dataIfAny(target)),
    getOwnPropertyDescriptor: (target, key) => Object.getOwnPropertyDescriptor(dataIfAny(target), key),
  })
}
