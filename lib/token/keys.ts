import {
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  KeyObject,
  type PrivateKeyInput,
  X509Certificate,
} from 'node:crypto'
import { isObject, type Options } from '../options/options.js'
import { looseBase64, pemBlocks, toText, unwrapPem } from './key-text.js'

/** Its message completes "option X …", and never quotes the key. */
class UnusableKey extends Error {}

export interface Key {
  readonly object: KeyObject
  /** What the key can do, its default first. */
  readonly algorithms: readonly string[]
  /** What a JWK has in `issuer`, as Entra ID's do. */
  readonly issuer: string | undefined
}

const BY_KIND: Record<string, string[]> = {
  secret: ['HS256', 'HS384', 'HS512'],
  rsa: ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'],
  prime256v1: ['ES256'],
  secp384r1: ['ES384'],
  secp521r1: ['ES512'],
  ed25519: ['EdDSA', 'Ed25519'],
  ed448: ['EdDSA'],
}
export const ALGORITHMS = [...new Set(Object.values(BY_KIND).flat())]

// Private forms first: Node would quietly derive a public key from some of them.
const DER_READERS: ((key: Buffer) => KeyObject)[] = [
  key => createPrivateKey({ key, format: 'der', type: 'pkcs8' }),
  key => createPrivateKey({ key, format: 'der', type: 'pkcs1' }),
  key => createPrivateKey({ key, format: 'der', type: 'sec1' }),
  key => createPublicKey({ key, format: 'der', type: 'spki' }),
  key => createPublicKey({ key, format: 'der', type: 'pkcs1' }),
  key => new X509Certificate(key).publicKey,
]

function attempt<Result>(read: () => Result): Result | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

function fromDer(der: Buffer | undefined): KeyObject | undefined {
  if (der?.[0] !== 0x30) return undefined
  return DER_READERS.reduce<KeyObject | undefined>((found, read) => found ?? attempt(() => read(der)), undefined)
}

function fromPem(pem: string): KeyObject | undefined {
  const blocks = pemBlocks(pem)
  const block = blocks.find(({ label }) => label.includes('PRIVATE')) ?? blocks[0]
  if (block?.label.includes('ENCRYPTED')) {
    throw new UnusableKey('is an encrypted private key. To sign with it, pass createPrivateKey({ key, passphrase })')
  }
  if (blocks.filter(({ label }) => label.includes('PUBLIC')).length > 1) {
    throw new UnusableKey('holds several keys. Pass them as a list')
  }
  return fromDer(block?.der)
}

function fromJwk(key: Record<string, unknown>): KeyObject | undefined {
  return attempt(() => {
    if (key.kty === 'oct' && typeof key.k === 'string') return createSecretKey(key.k, 'base64url')
    return ('d' in key ? createPrivateKey : createPublicKey)({ key, format: 'jwk' })
  })
}

const isRaw = (input: unknown): input is string | Uint8Array => typeof input === 'string' || input instanceof Uint8Array

function asJwk(input: unknown): Record<string, unknown> | undefined {
  const value: unknown = isRaw(input) ? attempt(() => JSON.parse(toText(input)) as unknown) : input
  return isObject(value) && ('kty' in value || 'keys' in value) ? value : undefined
}

/** Returns nothing if the input is in no known form of key. */
function parse(input: unknown): KeyObject | undefined {
  if (input instanceof KeyObject) return input
  if (isObject(input) && 'passphrase' in input) {
    const decrypted = attempt(() => createPrivateKey(input as unknown as PrivateKeyInput))
    if (decrypted === undefined) throw new UnusableKey('cannot be decrypted. Check its key and its passphrase')
    return decrypted
  }
  const jwk = asJwk(input)
  if (jwk !== undefined) return fromJwk(jwk)
  if (!isRaw(input)) return undefined
  const text = toText(input)
  const pem = unwrapPem(text)
  return pem === undefined ? (fromDer(Buffer.from(input)) ?? fromDer(looseBase64(text))) : fromPem(pem)
}

function describe(object: KeyObject, input: unknown): Key {
  const { namedCurve, modulusLength = Infinity } = object.asymmetricKeyDetails ?? {}
  const kind = namedCurve ?? object.asymmetricKeyType ?? 'secret'
  const algorithms = BY_KIND[kind]
  if (algorithms === undefined) throw new UnusableKey(`is a key of type ${kind}. Use RSA, P-256, P-384, P-521 or EdDSA`)
  if (modulusLength < 2048) throw new UnusableKey(`is an RSA key of ${modulusLength} bits. Use 2048 or more`)
  // A JWK that names its algorithm serves no other (RFC 8725, 3.1).
  const { alg, issuer } = asJwk(input) ?? {}
  // An EdDSA key may have its curve's name as its `alg` (RFC 9864).
  const family = (name: unknown) => (name === 'Ed25519' || name === 'Ed448' ? 'EdDSA' : name)
  const usable = algorithms.filter(each => alg === undefined || family(each) === family(alg))
  if (usable.length === 0) throw new UnusableKey('is a JWK whose "alg" is no signature algorithm for that key')
  return { object, algorithms: usable, issuer: typeof issuer === 'string' ? issuer : undefined }
}

function refuseEmpty(input: unknown): void {
  if (input === null || input === undefined || (isRaw(input) && toText(input) === '')) {
    throw new UnusableKey('is empty. Is an environment variable unset?')
  }
}

export function readKey(input: unknown, type: 'public' | 'private'): Key {
  refuseEmpty(input)
  const object = parse(input)
  if (object === undefined) {
    throw new UnusableKey('cannot be read. Pass the whole text of a PEM file (not its path), one JWK or a KeyObject')
  }
  if (object.type !== type) throw new UnusableKey(`is a ${object.type} key. Pass the ${type} one`)
  return describe(object, input)
}

function readSecret(input: unknown, allowWeak: boolean): Key {
  refuseEmpty(input)
  if (typeof input === 'function')
    throw new UnusableKey('must be random text or bytes, not a function. Use jwks, or a list of keys')
  // Anyone who has a public key could sign with it as an HMAC secret.
  const isPem = isRaw(input) && unwrapPem(toText(input)) !== undefined
  const isBytes = isRaw(input) && !isPem && asJwk(input) === undefined
  const object = isPem ? undefined : (parse(input) ?? (isBytes ? createSecretKey(Buffer.from(input)) : undefined))
  if (object?.type !== 'secret') {
    throw new UnusableKey(
      'must be random text or bytes. Pass a PEM or another asymmetric key as publicKey or privateKey',
    )
  }
  const size = object.symmetricKeySize ?? 0
  if (size < (allowWeak ? 1 : 32)) {
    throw new UnusableKey(`has ${size} bytes. Use 32 or more (openssl rand -base64 32), or set allowWeakSecret`)
  }
  return describe(object, input)
}

/** Returns the key as bytes or PEM text, the only forms that fast-jwt reads. */
export function exportKey({ object }: Key): string | Buffer {
  if (object.type === 'secret') return object.export()
  return object.export({ format: 'pem', type: object.type === 'public' ? 'spki' : 'pkcs8' })
}

type KeyOptions = Partial<Record<'secret' | 'publicKey' | 'privateKey' | 'allowWeakSecret', unknown>>

/** Reads the keys of `publicKey` or `privateKey` if it is given, and else those of `secret`. */
export function keysOf(options: Options<KeyOptions>, type: 'public' | 'private', missing: string): Key[] {
  const allowWeak = options.flag('allowWeakSecret') === true
  const name = options.given[`${type}Key`] === undefined ? 'secret' : (`${type}Key` as const)
  const given = options.given[name]
  if (given === undefined) options.fail(name, `is required, or ${missing}. Is an environment variable unset?`)
  const inputs: unknown[] = Array.isArray(given) && given.length > 0 ? given : [Array.isArray(given) ? '' : given]
  try {
    return inputs.map(input => (name === 'secret' ? readSecret(input, allowWeak) : readKey(input, type)))
  } catch (error) {
    if (error instanceof UnusableKey) options.fail(name, error.message)
    throw error
  }
}
