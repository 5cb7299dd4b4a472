import { type CanActivate, Inject, Optional, type Type, UseGuards } from '@nestjs/common'
import { HttpAdapterHost, ModulesContainer } from '@nestjs/core'
import { errors } from '../reporting/errors.js'
import { AuthSuite } from './auth-suite.js'
import { classesIn } from './container.js'
import { CARRIER, guardsOf, methodOf, methodsOf } from './marks.js'
import { KEYS } from './private-names.js'

// With no module, a guarded handler refuses its calls. But Nest runs no guard for a gateway's connection, nor by default
// for a field, so those would be open.

function needsModule(type: Type): boolean {
  const isGuarded = (name?: string) => guardsOf(type, name, undefined).length > 0
  if (Reflect.hasMetadata(KEYS.gateway, type)) return isGuarded()
  const isField = (name: string) =>
    [KEYS.field, KEYS.reference].some(key => Reflect.hasMetadata(key, methodOf(type, name)))
  return methodsOf(type).filter(isField).some(isGuarded)
}

/** It is a guard only so that Nest instantiates it, and calls its hook, in each app that has a decorated class. */
class ModuleCheck implements CanActivate {
  readonly #modules: ModulesContainer
  readonly #host: HttpAdapterHost
  readonly #suite: AuthSuite | undefined

  constructor(modules: ModulesContainer, host: HttpAdapterHost, suite?: AuthSuite) {
    this.#modules = modules
    this.#host = host
    this.#suite = suite
  }

  canActivate(): boolean {
    return false
  }

  onModuleInit(): void {
    if (this.#suite !== undefined || !this.#host.httpAdapter) return
    const open = classesIn(this.#modules, 'providers').find(needsModule)
    if (open)
      throw new errors.InvalidUse(`The guards of ${open.name} need AuthSuiteModule.forRoot() in the app's imports`)
  }
}
for (const [index, token] of [ModulesContainer, HttpAdapterHost, AuthSuite].entries())
  Inject(token)(ModuleCheck, undefined, index)
Optional()(ModuleCheck, undefined, 2)

/** The check stands on a method that is no handler, so it never judges a call. */
export function checkForModule(type: Type): void {
  if (CARRIER in type.prototype) return
  const descriptor = { value(): void {}, writable: true, configurable: true }
  Object.defineProperty(type.prototype, CARRIER, descriptor)
  UseGuards(ModuleCheck)(type.prototype as object, CARRIER, descriptor)
}
