import type { Awaitable } from './time.js'

/** Attributes of a cookie. It is always `HttpOnly`. */
export interface CookieAttributes {
  /** Default `'/'`. */
  path?: string | undefined
  /** Shares the cookie with this domain's subdomains. By default only the host that set it gets it. */
  domain?: string | undefined
  /** Default `'lax'`. */
  sameSite?: 'strict' | 'lax' | 'none' | undefined
  /** Default `true`. Turn it off only to develop over plain HTTP. */
  secure?: boolean | undefined
  /** Keeps a separate cookie for each site that embeds yours. Default `false`. */
  partitioned?: boolean | undefined
}

/**
 * The cross-site check, on by default. `trustedOrigins` admits front ends such as `'https://app.example.com'`: those
 * in the list, or those for which the function returns `true`.
 */
export type CsrfOption = boolean | { trustedOrigins: readonly string[] | ((origin: string) => Awaitable<boolean>) }
