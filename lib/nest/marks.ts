import type { Type } from '@nestjs/common'
import { MetadataScanner } from '@nestjs/core'
import type { Judge } from '../adapters/caller.js'
import { errors } from '../reporting/errors.js'

// What the decorators record. A mark is kept by class and method name, and never on the method's function: a later
// decorator may replace that by a wrapper, and subclasses share it. With no name, a mark is on the class itself.

export type AnyGuard = Judge<unknown>
export type MethodName = string | symbol | undefined

const GUARDS = Symbol('fastify-auth-suite.guards')
const PUBLIC = Symbol('fastify-auth-suite.public')

const scanner = new MetadataScanner()
export const methodsOf = (type: Type): string[] => scanner.getAllMethodNames(type.prototype as object)
export const methodOf = (type: Type, name: string): object => Reflect.get(type.prototype as object, name) as object

/** A class and its parents, the oldest first. */
const ancestry = (type: Type | null): Type[] =>
  type?.prototype ? [...ancestry(Object.getPrototypeOf(type) as Type | null), type] : []

const ownMark = (key: symbol, type: Type, name: MethodName): unknown =>
  name === undefined ? Reflect.getOwnMetadata(key, type) : Reflect.getOwnMetadata(key, type, name)

function setMark(key: symbol, value: unknown, type: Type, name: MethodName): void {
  if (name === undefined) Reflect.defineMetadata(key, value, type)
  else Reflect.defineMetadata(key, value, type, name)
}

const ownGuards = (type: Type, name: MethodName) => (ownMark(GUARDS, type, name) ?? []) as AnyGuard[]

/** Decorators are applied from the bottom up, so each goes in front, and guards run as they are read. */
export const markGuarded = (type: Type, name: MethodName, guard: AnyGuard): void =>
  setMark(GUARDS, [guard, ...ownGuards(type, name)], type, name)

export const markPublic = (type: Type, name: MethodName): void => setMark(PUBLIC, true, type, name)

/** The guards that a class and its parents have put on one method, or on themselves. */
export const markedGuards = (type: Type, name: MethodName): AnyGuard[] =>
  ancestry(type).flatMap(each => ownGuards(each, name))

/** A method that overrides a public one is new code, so it needs a mark of its own. */
export function isPublic(type: Type, name: MethodName): boolean {
  const types = ancestry(type)
  if (types.some(each => ownMark(PUBLIC, each, undefined))) return true
  if (name === undefined) return false
  const owner = types.findLast(each => ownMark(PUBLIC, each, name) ?? Object.hasOwn(each.prototype as object, name))
  return owner !== undefined && ownMark(PUBLIC, owner, name) === true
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
