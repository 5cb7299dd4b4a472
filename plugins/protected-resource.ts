import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import { perApp, rootOf } from '../lib/auth/per-app.js'
import { errors } from '../lib/reporting/errors.js'
import { kAlwaysPublic } from '../lib/guards/records/default-policy.js'
import { listRoutes } from '../lib/guards/hooks/attach.js'
import type { RouteRecord } from '../lib/guards/records/route.js'
import { Options } from '../lib/options/options.js'
import { keyServerUrl } from '../lib/token/jwks.js'
import { pointToMetadata, type Resource } from '../lib/token/resource.js'
import { SCOPE } from '../lib/token/scopes.js'
import { definePlugin } from '../lib/wiring/define-plugin.js'
import type { ProtectedResourceOptions } from '../types/token.js'

const WELL_KNOWN = '/.well-known/oauth-protected-resource'
const HTTPS = 'an HTTPS URL (HTTP only on loopback), with no password, query or fragment'
// The page of an MCP client may be on any origin, and its preflight names a header such as MCP-Protocol-Version.
const FOR_ANY_ORIGIN = { 'access-control-allow-origin': '*', 'access-control-allow-headers': '*' }

const PATH = /^\/(?!\/)[^?#*\s\\]*$/

/** Every request meets this. A route that has it does not clash with one that the app declares later for the same path. */
const ANY_HOST = { host: /^/ }

const HIDDEN_FROM_OPENAPI: object = { hide: true }

const resourcesOf = perApp<Resource[]>('resources', () => [])

const plainUrl = (text: unknown): URL | undefined =>
  typeof text === 'string' && !/[?#*\s]/.test(text) ? keyServerUrl(text, false) : undefined

const withoutFinalSlash = (path: string): string => path.replace(/\/$/, '')

/** Says whether a route serves this very path. One that has a wildcard or a parameter serves something else. */
function isRouted(app: FastifyInstance, url: string): boolean {
  const found = app.findRoute({ method: 'GET', url })
  return found !== null && Object.keys(found.params).length === 0
}

/** The hook goes on the root scope, since the resource's routes may be in any scope. */
function addResource(app: FastifyInstance, resource: Resource): void {
  const resources = resourcesOf(app)
  if (resources.push(resource) > 1) return
  rootOf(app).addHook('onSend', (_request, reply, payload, done) => {
    pointToMetadata(resources, reply, payload)
    done()
  })
}

function serveMetadata(app: FastifyInstance, path: string, metadata: object, constraints = {}): void {
  // The router matches decoded paths, and takes a single colon for the start of a parameter.
  const url = decodeURI(path).replaceAll(':', '::')
  let route: RouteRecord | undefined
  listRoutes(app, seen => (route ??= seen))
  app.route({
    method: ['GET', 'OPTIONS'],
    url,
    constraints,
    config: { public: true, session: false, ...{ cors: false, [kAlwaysPublic]: true } },
    schema: HIDDEN_FROM_OPENAPI,
    handler: ({ method }, reply) =>
      method === 'OPTIONS'
        ? reply.headers(FOR_ANY_ORIGIN).code(204).send()
        : reply.headers(FOR_ANY_ORIGIN).send(metadata),
  })
  app.addHook('onReady', done => {
    const [rule] = route?.rulesFor() ?? []
    const fix = 'Register protectedResource in the root scope, and put the guard on a child scope or on routes'
    done(
      rule &&
        new errors.InvalidUse(`Anyone must be able to read ${path}, but the guard ${rule.name} covers it. ${fix}`),
    )
  })
}

/**
 * Serves the metadata of an OAuth resource, such as an MCP server (RFC 9728). Bearer challenges under its path then
 * point to it, so a client can find out where to log in.
 *
 * @example
 * await app.register(protectedResource, { url, authorizationServers: [issuer], scopes: ['files:read'] })
 */
export const protectedResource: FastifyPluginAsync<ProtectedResourceOptions> = definePlugin(
  'protectedResource',
  (app, given) => {
    const options = new Options('protectedResource', given, ['url', 'path', 'authorizationServers', 'scopes'])
    const url = plainUrl(given.url) ?? options.fail('url', `must be ${HTTPS}, such as 'https://api.example.com/mcp'`)
    const servers =
      options.texts('authorizationServers') ?? options.fail('authorizationServers', 'is required: pass [issuer]')
    if (!servers.every(plainUrl)) options.fail('authorizationServers', `must list issuers, each ${HTTPS}`)
    const scopes = options.texts('scopes')
    if (scopes?.some(scope => !SCOPE.test(scope)))
      options.fail('scopes', "must list one scope in each string, such as ['read', 'write']")
    const metadataPath = WELL_KNOWN + (url.pathname === '/' ? '' : url.pathname)
    if (app.prefix !== '' && app.prefix !== '/') {
      throw new errors.InvalidUse(
        `protectedResource must serve ${metadataPath} at the root, but its scope has the prefix ${app.prefix}. Register it outside that scope`,
      )
    }
    const ownPath = options.text('path', PATH, "a path such as '/mcp', with no query or wildcard")
    const path = withoutFinalSlash((ownPath === undefined ? url : new URL(ownPath, url)).pathname)
    const barePath = withoutFinalSlash(metadataPath)
    const clash = 'has the same path as an earlier resource. Give each resource a path of its own'
    for (const earlier of resourcesOf(app)) {
      if (withoutFinalSlash(new URL(earlier.metadataUrl).pathname) === barePath) options.fail('url', clash)
      if (earlier.path === path) options.fail(ownPath === undefined ? 'url' : 'path', clash)
    }

    addResource(app, { path, metadataUrl: url.origin + metadataPath })
    const metadata = {
      resource: given.url,
      authorization_servers: servers,
      scopes_supported: scopes,
      bearer_methods_supported: ['header'],
    }
    serveMetadata(app, metadataPath, metadata)
    // MCP's client drops a final slash before it asks. A router with `ignoreTrailingSlash` serves that path already.
    if (barePath !== metadataPath && !isRouted(app, barePath)) serveMetadata(app, barePath, metadata, ANY_HOST)
  },
)
