import { placementsIn, type SecurityScheme } from '../auth/placement.js'
import { errors } from '../reporting/errors.js'
import { isObject } from '../options/options.js'
import { RouteRecord } from './records/route.js'
import type { Rule, TokenScopes } from './rules/rule.js'

/** What @fastify/swagger passes to its `transform` option, as far as it is needed here. */
interface Documented {
  schema?: object
  url: string
  route: object
}

interface OpenApiDocument {
  security?: unknown
  components?: { securitySchemes?: Record<string, unknown> }
}

/** A response of type null is documented with no body. Unless the route has a `default`, the body is not known. */
const refusalResponses = (mayHide: boolean, body: object = { type: 'null' }): object => ({
  401: { ...body, description: 'The credentials are missing, invalid or too old' },
  403: { ...body, description: 'The credentials do not give this right' },
  ...(mayHide && { 404: { ...body, description: 'It does not exist, or these credentials may not see it' } }),
})

const distinct = (requirements: object[]): object[] => [
  ...new Map(requirements.map(each => [JSON.stringify(each), each])).values(),
]

/** The definitions that were added here, so that they can be told from the app's own. */
const added = new WeakSet<object>()

/**
 * Adds a scheme to the document, and returns its name there. A definition that the app wrote under that name wins. Returns
 * nothing for a mechanism that only the app can describe, if it has not.
 */
function declare(document: OpenApiDocument, { name, definition }: SecurityScheme): string | undefined {
  const schemes = ((document.components ??= {}).securitySchemes ??= {})
  for (let count = 1; ; count++) {
    const key = count === 1 ? name : `${name}${count}`
    const existing = schemes[key]
    if (isObject(existing) && (!added.has(existing) || JSON.stringify(existing) === JSON.stringify(definition)))
      return key
    if (definition === undefined) return undefined
    if (existing !== undefined) continue
    added.add((schemes[key] = { ...definition }))
    return key
  }
}

/** Returns the alternatives that satisfy all of these rules at once. */
function alternativesOf(rules: Rule[]): readonly TokenScopes[] {
  const join = (one: TokenScopes, other: TokenScopes): TokenScopes =>
    one && other ? [...new Set([...one, ...other])] : (one ?? other)
  return rules.reduce<TokenScopes[]>(
    (alternatives, rule) => alternatives.flatMap(scopes => rule.alternatives.map(next => join(scopes, next))),
    [undefined],
  )
}

function withSecurity(
  schema: { response?: { default?: object } },
  route: RouteRecord,
  document: OpenApiDocument,
): object {
  const schemes = placementsIn(route.scope.instance)
    .flatMap(placement => placement.schemes)
    .filter(({ name }) => route.options.config?.session !== false || !name.startsWith('session'))
    .map(scheme => ({ ...scheme, key: declare(document, scheme) }))
  const rules = route.rulesFor()
  const hasPublicMethod = [...route.decisions.values()].includes('public')
  if (rules.length === 0) {
    // An empty list would keep Swagger UI from sending credentials to a route such as /logout. `{}` makes them optional.
    const optional = schemes.flatMap(({ key }) => (key === undefined ? [] : [{ [key]: [] }]))
    // Any other route may be behind a check of the app's own, which the document's `security` describes.
    const isPublic = hasPublicMethod || route.options.config?.public === true
    if (!isPublic && (document.security !== undefined || optional.length === 0)) return schema
    return { security: optional.length > 0 ? [{}, ...distinct(optional)] : [], ...schema }
  }
  const requirements = alternativesOf(rules).flatMap(scopes =>
    schemes.flatMap(({ key, isToken }) => (key !== undefined && (isToken || !scopes) ? [{ [key]: scopes ?? [] }] : [])),
  )
  // The methods of one route share a schema, so credentials are optional if any of them is public.
  const security = distinct(hasPublicMethod ? [{}, ...requirements] : requirements)
  const coversRefusals = Object.keys(schema.response ?? {}).some(status => /^4xx$/i.test(status))
  const response = {
    ...(!coversRefusals &&
      refusalResponses(
        rules.some(rule => rule.mayHide),
        schema.response?.default,
      )),
    ...(schema.response ?? { 200: { description: 'Default Response', type: 'null' } }),
  }
  // An empty list would say that the route is public.
  return { ...(security.length > 0 && { security }), ...schema, response }
}

/**
 * Makes a `transform` for @fastify/swagger. It adds a security scheme for each mechanism, and to each guarded route its
 * `security` and its 401 and 403. What a route's schema says wins. Pass a type provider's own transform to run it first.
 *
 * @example
 * await app.register(swagger, { openapi: { openapi: '3.1.0' }, transform: openapiSecurity() })
 */
export function openapiSecurity<Input extends Documented>(
  first?: (input: Input) => { schema?: object; url?: string },
): (input: Input) => { schema: object; url: string } {
  return input => {
    const { openapiObject } = input as { openapiObject?: OpenApiDocument }
    if (openapiObject === undefined) {
      throw new errors.InvalidUse('openapiSecurity() needs OpenAPI 3: give @fastify/swagger the option openapi')
    }
    const { schema = input.schema ?? {}, url = input.url } = first?.(input) ?? {}
    const route = RouteRecord.ofOptions(input.route)
    if (route?.isListed === false && route.hasOwnGuard) {
      throw new errors.InvalidUse(
        `openapiSecurity() cannot tell what guards ${url}. Await the mechanism's register() before that route`,
      )
    }
    return { schema: route?.isListed ? withSecurity(schema, route, openapiObject) : schema, url }
  }
}
