import type { Type } from '@nestjs/common'
import { createParamDecorator } from '@nestjs/common'
import type { Guard, LoadingGuard } from '../../types/guard.js'
import { hookRules } from '../guards/rules/known-functions.js'
import { errors } from '../reporting/errors.js'
import { loadedValue, provedAuth } from './admissions.js'
import { attachEnforcer } from './enforcer.js'
import { type AnyGuard, markGuarded, markPublic, type MethodName } from './marks.js'
import { checkForModule } from './missing-module.js'

/** Returns the class that a decorator was put on, or in. Nest runs no guard for anything but a method of an instance. */
function classOf(decorator: string, target: object, name: MethodName): Type {
  if (name === undefined && typeof target === 'function') return target as Type
  const member: unknown = name === undefined ? undefined : Object.getOwnPropertyDescriptor(target, name)?.value
  if (typeof target !== 'function' && typeof member === 'function') return target.constructor as Type
  throw new errors.InvalidUse(
    `@${decorator}() cannot go on a property or a static method, and it needs the compiler option experimentalDecorators`,
  )
}

function guarding(decorator: string, guard: AnyGuard): (target: object, name?: MethodName) => void {
  if (!hookRules.has(guard))
    throw new errors.InvalidUse(
      `@${decorator}() takes a guard. Wrap a predicate in guard() first. If it is a guard, is an import circular?`,
    )
  return (target, name) => {
    const type = classOf(decorator, target, name)
    markGuarded(type, name, guard)
    attachEnforcer(type)
    checkForModule(type)
  }
}

/**
 * Guards a method, or every handler of a class. All guards that apply must pass, those of a parent class too. On a
 * gateway's class, it also guards and watches the connection.
 */
export function Allow<User>(guard: Guard<User>): ClassDecorator & MethodDecorator {
  return guarding('Allow', guard)
}

const PARAMETERS = { AuthOf: createParamDecorator(provedAuth), Loaded: createParamDecorator(loadedValue) }

function guardingParameter(decorator: keyof typeof PARAMETERS, guard: AnyGuard): ParameterDecorator {
  // Nest runs interceptors before it resolves parameters, so a check made only there would come after a cache's answer.
  const allow = guarding(decorator, guard)
  return (target, name, index) => {
    if (name === undefined)
      throw new errors.InvalidUse(`@${decorator}() goes on a handler's parameter, not a constructor's`)
    allow(target, name)
    PARAMETERS[decorator](guard)(target, name, index)
  }
}

/** Guards a method as `@Allow` does, and passes the narrowed object as this parameter. */
export function AuthOf<User>(guard: Guard<User>): ParameterDecorator {
  return guardingParameter('AuthOf', guard)
}

/** Guards a method as `@Allow` does, and passes what the guard's last `load` found as this parameter. */
export function Loaded<User, Value>(guard: LoadingGuard<User, Value>): ParameterDecorator {
  const decorator = guardingParameter('Loaded', guard)
  if (hookRules.get(guard)?.hasValue === true) return decorator
  throw new errors.InvalidUse('@Loaded() needs a guard that was made with load(). For the auth object, use @AuthOf()')
}

/** Exempts a method, or a class, from the module's `fallback`. It never cancels a guard. */
export function Public(): ClassDecorator & MethodDecorator {
  return (target: object, name?: MethodName) => markPublic(classOf('Public', target, name), name)
}
