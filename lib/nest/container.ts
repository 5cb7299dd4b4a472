import type { Type } from '@nestjs/common'
import type { ModulesContainer } from '@nestjs/core'

// Reads an app's classes from Nest's container.

export interface Provided {
  readonly token: unknown
  readonly instance: unknown
  /** The class that Nest instantiates. A value or a factory has none. */
  readonly type: Type | undefined
}

export const listed = (modules: ModulesContainer, kind: 'providers' | 'controllers'): Provided[] =>
  [...modules.values()]
    .flatMap(module => [...module[kind].values()])
    .map(each => ({
      token: each.token,
      instance: each.instance,
      type: each.isNotMetatype ? undefined : (each.metatype as Type),
    }))
