import type { Type } from '@nestjs/common'
import type { ModulesContainer } from '@nestjs/core'
import { isObject } from '../options/options.js'

// Reads an app's classes from Nest's container.

type Kind = 'providers' | 'controllers'

export interface Provided {
  readonly token: unknown
  readonly instance: unknown
  /** The class that Nest instantiates. A value or a factory has none. */
  readonly type: Type | undefined
}

/** The classes of an app's providers and controllers. Only its instance shows the class of what a factory provides. */
export const classesIn = (modules: ModulesContainer, ...kinds: Kind[]): Type[] =>
  kinds
    .flatMap(kind => listed(modules, kind))
    .flatMap(({ type, instance }) => {
      const found: unknown =
        type ?? (isObject(instance) && (Object.getPrototypeOf(instance) as object | null)?.constructor)
      return typeof found === 'function' && found.prototype ? (found as Type) : []
    })

export const listed = (modules: ModulesContainer, kind: Kind): Provided[] =>
  [...modules.values()]
    .flatMap(module => [...module[kind].values()])
    .map(each => ({
      token: each.token,
      instance: each.instance,
      type: each.isNotMetatype ? undefined : (each.metatype as Type),
    }))
