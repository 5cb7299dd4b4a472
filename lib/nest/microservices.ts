import { type CanActivate, type Type, UseGuards } from '@nestjs/common'
import type { ModulesContainer } from '@nestjs/core'
import { unsupportedNest } from './private-names.js'

// A microservice from `connectMicroservice()` runs no global guard, so it would skip the fallback in silence. Each
// controller therefore names a guard by its class, and each app's container supplies that app's enforcer for it.

/** Nest instantiates it only for an app that has the same controller, and no fallback. */
class FallbackSlot implements CanActivate {
  canActivate(): boolean {
    return true
  }
}

const slotted = new WeakSet<Type>()

export function extendFallback(modules: ModulesContainer, enforcer: CanActivate): void {
  for (const module of modules.values()) {
    if (module.controllers.size === 0) continue
    if (typeof module.addInjectable !== 'function') throw unsupportedNest("a module's addInjectable")
    module.addInjectable({ provide: FallbackSlot, useValue: enforcer }, 'guard')
    for (const { metatype } of module.controllers.values()) {
      if (!slotted.has(metatype as Type)) UseGuards(FallbackSlot)(metatype as Type)
      slotted.add(metatype as Type)
    }
  }
}
