import type { KeyObject } from 'node:crypto'
import type { FastifyRequest } from 'fastify'
import type { NewAuth, OrUndefined } from './auth.js'
import type { CookieAttributes, CsrfOption } from './browser.js'
import type { Awaitable, Clock, Duration } from './time.js'

/** A token's claims. Merge your own into this interface to type them; `requiredClaims` makes sure they are there. */
export interface Claims {
  /** Who issued the token. */
  iss?: string
  /** Whom it is about. */
  sub?: string
  /** Whom it is for. */
  aud?: string | string[]
  /** When it ends, in seconds since 1970. */
  exp?: number
  /** When it starts, in seconds since 1970. */
  nbf?: number
  /** When it was issued, in seconds since 1970. */
  iat?: number
  /** Its unique id. */
  jti?: string
  [claim: string]: unknown
}

export type Algorithm = `${'HS' | 'RS' | 'PS' | 'ES'}${256 | 384 | 512}` | 'EdDSA' | 'Ed25519'

/** Text, bytes, a `KeyObject` or a JWK. */
export type KeyInput =
  string | Uint8Array | KeyObject | { kty?: string | undefined } | { kty: string; [member: string]: unknown }

export interface FetchInit {
  signal: AbortSignal
  redirect: 'manual'
  headers: Record<string, string>
}

/** What is read of a `Response`, so that another library's fits too. */
export interface FetchedResponse {
  readonly status: number
  readonly redirected?: boolean
  readonly body: unknown
}

/** Options of `tokenVerifier`. The token plugins take them too. */
export interface TokenVerifierOptions {
  /** The HMAC secret, of 32 bytes or more. A list means rotation. */
  secret?: KeyInput | readonly KeyInput[] | undefined
  /** A PEM key or certificate, a JWK or a `KeyObject`. A list means rotation. It wins over `secret`. */
  publicKey?: KeyInput | readonly KeyInput[] | undefined
  /** The URL of a key set, or `true` to find it in the metadata of `issuer`. It needs `issuer` and `audience`. */
  jwks?: string | URL | true | undefined
  /** Fetches the key set in place of the global `fetch`, for a proxy, a private CA or a header. Pass `init` on. */
  fetch?: ((url: string, init: FetchInit) => PromiseLike<FetchedResponse>) | undefined
  /** Default HS256 for a secret, RS256 for an RSA key, and else the key's own. */
  algorithms?: readonly Algorithm[] | undefined
  /** `iss` must be this, one of these, or one for which the function returns `true`. */
  issuer?: string | readonly string[] | ((issuer: string) => Awaitable<boolean>) | undefined
  /** `aud` must name this, or one of these. With `jwks`, pass `false` to take tokens for any audience. */
  audience?: string | readonly string[] | false | undefined
  /** The header's `typ` must be this. `'at+jwt'` takes only the access tokens of RFC 9068, and keeps ID tokens out. */
  type?: string | undefined
  /** Claims that must be present, such as `['sub', 'exp']`. */
  requiredClaims?: readonly string[] | undefined
  /** Leeway on `exp` and `nbf`. Default none. */
  clockTolerance?: Duration | undefined
  /** Asked on every request, cached token or not. */
  isRevoked?: ((claims: Claims) => Awaitable<boolean>) | undefined
  /** Lets a secret be shorter than 32 bytes. */
  allowWeakSecret?: boolean | undefined
  /** Lets the key set's URL be plain HTTP, for a provider inside your own network. */
  allowInsecureJwks?: boolean | undefined
  /** How long each callback, and a fetch of the keys, may take. Default `'5s'`. */
  timeout?: Duration | undefined
  /** Replaces the clock, for tests. */
  now?: Clock | undefined
}

export interface VerifyOptions extends TokenVerifierOptions {
  /** Makes your own auth object in place of a `WebToken`. `false` or `null` refuses the token. */
  toAuth?: ((claims: Claims, request: FastifyRequest) => Awaitable<NewAuth | false | null | undefined>) | undefined
}

/** Options of `webToken`. */
export interface WebTokenOptions extends VerifyOptions {
  /** Finds the token. If it throws or returns nothing, there is none. */
  getToken: (request: FastifyRequest) => Awaitable<string | null | undefined>
  /** Named in the challenge. Default `'api'`. */
  realm?: string | undefined
}

/** Options of `bearerToken`. */
export interface BearerTokenOptions extends VerifyOptions {
  /** A header to read in place of `Authorization`. There, the `Bearer` prefix is optional. */
  header?: string | undefined
  /** Named in the challenge. Default `'api'`. */
  realm?: string | undefined
}

/** Options of `cookieToken`. */
export interface CookieTokenOptions extends VerifyOptions {
  /** The cookie that holds the token, such as `'__Host-token'`. */
  cookieName: string
  /** The attributes to set and clear it with. Default `Path=/; HttpOnly; Secure; SameSite=Lax`. */
  cookie?: CookieAttributes | undefined
  /** The cross-site check. On by default. */
  csrf?: CsrfOption | undefined
}

/** Options of `protectedResource`. */
export interface ProtectedResourceOptions {
  /** The resource's URL as clients use it, such as `'https://api.example.com/mcp'`. It is usually the `audience` too. */
  url: string
  /** The resource's path as this server sees it, if a proxy strips a prefix. Default the path of `url`. */
  path?: string | undefined
  /** The issuers whose tokens it accepts. */
  authorizationServers: readonly string[]
  /** The scopes that a client asks for when a challenge names none. */
  scopes?: readonly string[] | undefined
}

/** Options of `tokenSigner`. */
export interface TokenSignerOptions {
  /** The HMAC secret, of 32 bytes or more. */
  secret?: KeyInput | undefined
  /** A PEM key, a JWK, a `KeyObject`, or an encrypted key with its passphrase. It wins over `secret`. */
  privateKey?: KeyInput | { key: string | Uint8Array; passphrase: string | Uint8Array } | undefined
  /** Default HS256 for a secret, RS256 for an RSA key, and else the key's own. */
  algorithm?: Algorithm | undefined
  /** Sets `exp`. Default `'15m'`. */
  expiresIn?: Duration | undefined
  /** Sets `iss`. */
  issuer?: string | undefined
  /** Sets `aud`. */
  audience?: string | readonly string[] | undefined
  /** Sets the header's `typ`. Default `'JWT'`. */
  type?: string | undefined
  /** Names the key in the token's header. */
  kid?: string | undefined
  /** Lets a secret be shorter than 32 bytes. */
  allowWeakSecret?: boolean | undefined
  /** Replaces the clock, for tests. */
  now?: Clock | undefined
}

/** What may differ for one token. */
export type SignOptions = Pick<TokenSignerOptions, 'expiresIn' | 'audience'>

/** The claims that have a name in `Claims`. Without its index signature, a type that is an interface fits too. */
type NamedClaims = { [Name in keyof Claims as string extends Name ? never : Name]: Claims[Name] }

/** Only an index signature of `any` takes a value whose type is an interface. A promise or a list stays out. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type OtherClaims = { [claim: string]: any; then?: never; [Symbol.iterator]?: never }

export type ClaimsToSign = Claims | (OrUndefined<NamedClaims> & OtherClaims)

/** What `tokenSigner` returns. It also honours an `exp`, `aud` or `iss` in the claims, unless they have an `iat`. */
export type SignToken = Signing['sign']

/** As a method, it also takes a stand-in whose parameter is plain `Claims`. */
interface Signing {
  // eslint-disable-next-line @typescript-eslint/unified-signatures -- apart, the second one fits `list.map(sign)`
  sign(claims: ClaimsToSign, options: SignOptions | undefined): string
  sign(claims: ClaimsToSign): string
}

declare module 'fastify' {
  interface FastifyReply {
    /** Sets the cookie of `cookieToken` until the token expires. Name the cookie if the scope has several. */
    setTokenCookie(token: string, cookieName?: string): this
    /** Clears the cookie of `cookieToken`. A copy of the token stays valid, unless `isRevoked` says otherwise. */
    clearTokenCookie(cookieName?: string): this
  }
}
