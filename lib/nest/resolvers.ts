import type { Type } from '@nestjs/common'
import type { ModulesContainer } from '@nestjs/core'
import { isObject } from '../options/options.js'
import { errors } from '../reporting/errors.js'
import { classesIn, listed } from './container.js'
import { keepSources } from './graphql-context.js'
import { type AnyGuard, guardsOf, markedGuards, methodOf, methodsOf } from './marks.js'
import { KEYS, unsupportedNest } from './private-names.js'
import { resolveOnlyEvents } from './subscriptions.js'

export const hasGraphql = (modules: ModulesContainer): boolean =>
  [...modules.values()].some(({ metatype }) => metatype.name === 'GraphQLModule') ||
  listed(modules, 'providers').some(({ token }) => token === KEYS.graphqlOptions)

/** Throws if Nest would skip a guard of this method. By default it runs none on a field, and says nothing. */
function checkField(type: Type, name: string, fallback: AnyGuard | undefined, runsGuards: boolean): void {
  if (name === '__resolveType') {
    if (markedGuards(type, name).length === 0) return
    throw new errors.InvalidUse(`Nest runs no guard for ${type.name}.${name}. Guard the queries that return the type`)
  }
  const [isField, isReference] = [KEYS.field, KEYS.reference].map(key => Reflect.hasMetadata(key, methodOf(type, name)))
  if (runsGuards || !(isField || isReference)) return
  // A client reaches a federation's reference resolver without passing any other handler, so the fallback applies there.
  if (guardsOf(type, name, isReference ? fallback : undefined).length === 0) return
  throw new errors.InvalidUse(
    `${type.name}.${name} is a guarded field. Pass fieldResolverEnhancers: ['guards'] to GraphQLModule`,
  )
}

/** Must run before GraphQLModule starts its driver, which it does in `onModuleInit`. */
export async function prepareResolvers(modules: ModulesContainer, fallback: AnyGuard | undefined): Promise<void> {
  const graphql = await import('@nestjs/graphql')
  const exported = Object.values(graphql) as unknown[]
  for (const key of [KEYS.field, KEYS.reference]) if (!exported.includes(key)) throw unsupportedNest(key)
  const allOptions = listed(modules, 'providers').flatMap(({ token, instance }) =>
    token === KEYS.graphqlOptions && isObject(instance) ? [instance] : [],
  )
  if (allOptions.length === 0) throw unsupportedNest(KEYS.graphqlOptions)
  allOptions.forEach(keepSources)
  allOptions.forEach(resolveOnlyEvents)

  const runsGuards = allOptions.every(options => [options.fieldResolverEnhancers].flat().includes('guards'))
  for (const type of classesIn(modules, 'providers'))
    for (const name of methodsOf(type)) checkField(type, name, fallback, runsGuards)

  const { TypeMetadataStorage: storage } = graphql
  for (const { target } of [...storage.getObjectTypesMetadata(), ...storage.getInterfacesMetadata()]) {
    if (markedGuards(target as Type, undefined).length === 0) continue
    throw new errors.InvalidUse(`Nest runs no guard for the type ${target.name}. Guard the queries that return it`)
  }
}
