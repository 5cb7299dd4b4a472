// What to write in place of an option of @fastify/session, @fastify/jwt or @fastify/basic-auth.

const SESSION = {
  secret: 'nothing, since a session cookie is random and not signed',
  signed: 'nothing, since a session cookie is random and not signed',
  cookieName: 'cookie.name',
  cookiePrefix: 'nothing',
  idGenerator: 'nothing, since ids are always random',
  saveUninitialized: 'nothing, since no session is stored before its first write',
  rolling: "nothing, since sessions are always extended. A route opts out with config: { session: 'passive' }",
  maxAge: "the session's expiration and maxLifetime, such as '30m'",
  expires: "the session's expiration and maxLifetime, such as '30m'",
  httpOnly: 'nothing, since it is always on',
}

const TOKEN = {
  cookieName: 'the plugin cookieToken',
  cookie: 'the plugin cookieToken',
  maxAge: "tokenSigner's expiresIn",
  httpOnly: 'nothing, since it is always on',
  signed: 'nothing, since a token is signed already',
  sign: 'tokenSigner({ secret, expiresIn, issuer, audience })',
  verify: 'algorithms, issuer, audience, requiredClaims and clockTolerance',
  trusted: 'isRevoked, which has the opposite sense',
  formatUser: 'toAuth',
  namespace: 'one registration for each issuer',
  decoratorName: 'request.auth.token',
  messages: 'an error handler that reads error.reason',
  aud: 'audience',
  allowedAud: 'audience',
  allowedIss: 'issuer',
}

/** The hints for each plugin or function that takes options, by its name. */
export const FORMER_OPTIONS: Partial<Record<string, Record<string, string>>> = {
  session: SESSION,
  login: SESSION,
  bearerToken: TOKEN,
  cookieToken: TOKEN,
  webToken: TOKEN,
  tokenSigner: TOKEN,
  tokenVerifier: TOKEN,
  sign: TOKEN,
  basicAuth: { validate: 'authenticate, which must give true' },
}
