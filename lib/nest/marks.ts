import type { Type } from '@nestjs/common'
import { MetadataScanner } from '@nestjs/core'
import type { Guard } from '../../types/guard.js'
import type { Judge } from '../adapters/caller.js'
import { errors } from '../reporting/errors.js'

// What the decorators record. A mark is kept by prototype and method name, since a later decorator may replace a method
// by a wrapper, or a class by a proxy, and since subclasses share functions. With no name, a mark is on the class itself.

export type AnyGuard = Judge<unknown> & Pick<Guard<unknown>, 'allows'>
export type MethodName = string | symbol | undefined

interface Mark {
  readonly guards: AnyGuard[]
  isPublic: boolean
}

/** The method that we add to each guarded class. It is no handler. */
export const CARRIER = 'authSuiteModuleCheck'

const scanner = new MetadataScanner()
export const methodsOf = (type: Type): string[] => scanner.getAllMethodNames(type.prototype as object)
export const methodOf = (type: Type, name: string): object => Reflect.get(type.prototype as object, name) as object

/** The prototypes of a class and its parents, the oldest first. */
const ancestry = (prototype: object | null): object[] =>
  prototype ? [...ancestry(Object.getPrototypeOf(prototype) as object | null), prototype] : []

const marks = new Map<object, Map<MethodName, Mark>>()
const ownMark = (prototype: object, name: MethodName): Mark | undefined => marks.get(prototype)?.get(name)

function mark(type: Type, name: MethodName): Mark {
  const prototype = type.prototype as object
  const own = ownMark(prototype, name) ?? { guards: [], isPublic: false }
  marks.set(prototype, (marks.get(prototype) ?? new Map<MethodName, Mark>()).set(name, own))
  return own
}

/** Decorators are applied from the bottom up, so each goes in front, and guards run as they are read. */
export const markGuarded = (type: Type, name: MethodName, guard: AnyGuard): void =>
  void mark(type, name).guards.unshift(guard)

export const markPublic = (type: Type, name: MethodName): void => void (mark(type, name).isPublic = true)

/** The guards that a class and its parents have put on one method, or on themselves. */
export const markedGuards = (type: Type, name: MethodName): AnyGuard[] =>
  ancestry(type.prototype as object).flatMap(each => ownMark(each, name)?.guards ?? [])

/** A method that overrides a public one is new code, so it needs a mark of its own. */
export function isPublic(type: Type, name: MethodName): boolean {
  const prototypes = ancestry(type.prototype as object)
  if (prototypes.some(each => ownMark(each, undefined)?.isPublic)) return true
  if (name === undefined) return false
  const owner = prototypes.findLast(each => Object.hasOwn(each, name))
  return owner !== undefined && ownMark(owner, name)?.isPublic === true
}

const ownFunctions = (prototype: object): [name: string, value: object][] =>
  Object.entries(Object.getOwnPropertyDescriptors(prototype)).flatMap(([name, { value }]) =>
    typeof value === 'function' ? [[name, value as object]] : [],
  )

/**
 * A mixin that copies methods takes Nest's metadata along, and leaves our marks behind. If it copies `constructor` too,
 * Nest 11 names the wrong class for every call.
 */
export function refuseCopiedHandlers(types: readonly Type[]): void {
  const owners = new Map<object, object[]>()
  for (const prototype of marks.keys())
    for (const [, value] of ownFunctions(prototype)) owners.set(value, [...(owners.get(value) ?? []), prototype])
  for (const type of types) {
    const prototypes = ancestry(type.prototype as object)
    const isCopied = ([name, value]: [string, object]): boolean => {
      if (name === 'constructor') {
        const named = (value as Type).prototype as object
        return !prototypes.includes(named) && [...ancestry(named), ...prototypes].some(each => marks.has(each))
      }
      const isShared = owners.get(value)?.some(owner => !prototypes.includes(owner)) === true
      return isShared && name !== CARRIER && Reflect.getMetadataKeys(value).length > 0
    }
    const [copied] = prototypes.flatMap(ownFunctions).find(isCopied) ?? []
    if (copied === undefined) continue
    throw new errors.InvalidUse(
      `${type.name}.${copied} was copied from another class, so its guards are unknown. Share handlers through extends`,
    )
  }
}

/** Returns every guard that a method needs. With no name, returns those of a gateway's connection. */
export function guardsOf(type: Type, name: MethodName, fallback: AnyGuard | undefined): AnyGuard[] {
  const guards = [...new Set([...markedGuards(type, undefined), ...markedGuards(type, name)])]
  return guards.length > 0 || fallback === undefined || isPublic(type, name) ? guards : [fallback]
}

/** The same for a call, of which Nest tells us only the class and the function. */
export function guardsOfHandler(type: Type, handler: { name: string }, fallback: AnyGuard | undefined): AnyGuard[] {
  const methods = methodsOf(type)
  const exact = methods.filter(name => methodOf(type, name) === handler)
  // The method may have been bound in a constructor, or wrapped after Nest had read it.
  const names = exact.length > 0 ? exact : methods.filter(name => name === handler.name.replace(/^(bound )+/, ''))
  if (names.length > 0) return [...new Set(names.flatMap(name => guardsOf(type, name, fallback)))]
  if (methods.every(name => markedGuards(type, name).length === 0)) return guardsOf(type, undefined, fallback)
  throw new errors.InvalidUse(
    `A handler of ${type.name} was replaced by a function with another name, so its guards are unknown. Keep the name`,
  )
}
