export { anyOf, dispatch, guard } from './lib/guards/guard.js'
export { openapiSecurity } from './lib/guards/openapi.js'
export { safeReturnPath } from './lib/http/navigation.js'
export { hashPassword, verifyPassword } from './lib/password/hash.js'
export { isRefusal } from './lib/reporting/errors.js'
export { expressStore } from './lib/stores/express.js'
export { memoryStore } from './lib/stores/memory.js'
export { simpleStore } from './lib/stores/simple.js'
export { requireScopes } from './lib/token/scopes.js'
export { tokenSigner } from './lib/token/signer.js'
export { tokenVerifier } from './lib/token/verify.js'
export { isWebToken, WebToken } from './lib/token/web-token.js'
export { rawAuth } from './lib/wiring/raw-auth.js'
export { basicAuth } from './plugins/basic-auth.js'
export { bearerToken } from './plugins/bearer-token.js'
export { cookieToken } from './plugins/cookie-token.js'
export { customAuth } from './plugins/custom-auth.js'
export { denyByDefault } from './plugins/deny-by-default.js'
export { loginRedirect } from './plugins/login-redirect.js'
export { protectedResource } from './plugins/protected-resource.js'
export { session } from './plugins/session.js'
export { webToken } from './plugins/web-token.js'

export type { AuthErrorCode } from './lib/reporting/errors.js'
export type { AuthEvent } from './types/audit.js'
export type { Auth, AuthTypes, CustomAuthOptions, SessionData, UnauthorizedReason } from './types/auth.js'
export type { BasicAuthOptions } from './types/basic.js'
export type {
  AuthRequest,
  DenyByDefaultOptions,
  Guard,
  LoadingGuard,
  LoginRedirectOptions,
  RouteAccess,
} from './types/guard.js'
export type { Session, SessionInfo, SessionOptions, Sessions } from './types/session.js'
export type { SessionRecord, SessionStore } from './types/store.js'
export type { Duration } from './types/time.js'
export type {
  BearerTokenOptions,
  Claims,
  CookieTokenOptions,
  ProtectedResourceOptions,
  TokenSignerOptions,
  TokenVerifierOptions,
  WebTokenOptions,
} from './types/token.js'
