import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import type { Awaitable } from '../../types/time.js'
import { within } from '../async/awaitable.js'
import { errors, unavailable } from '../reporting/errors.js'
import { Options } from '../options/options.js'
import { queueJob, refuseIfFull } from './queue.js'

interface Cost {
  ln: number
  r: number
  p: number
}

// The first choice for scrypt in OWASP's Password Storage Cheat Sheet: N = 2^17, which takes 128 MiB.
const COST: Cost = { ln: 17, r: 8, p: 1 }
const MOST_WORK = 2 ** 30
const PHC = /^\$scrypt\$ln=([1-9]\d?),r=([1-9]\d?),p=([1-9]\d?)\$([A-Za-z\d+/]{11,86})\$([A-Za-z\d+/]{22,86})$/

const base64 = (bytes: Buffer): string => bytes.toString('base64').replaceAll('=', '')
const format = ({ ln, r, p }: Cost, salt: Buffer, key: Buffer): string =>
  `$scrypt$ln=${ln},r=${r},p=${p}$${base64(salt)}$${base64(key)}`

interface ScryptHash {
  readonly cost: Cost
  readonly salt: Buffer
  readonly key: Buffer
}

/** Checked in place of an unknown user's hash. */
const NOBODY: ScryptHash = { cost: COST, salt: Buffer.alloc(16), key: Buffer.alloc(32) }
const LEGACY_TIMEOUT = 5000
const REHASH_WAIT = 1000
/** A login waits for its new hash only until it is this old, which leaves room under a mechanism's 5 s timeout. */
const LONGEST_WITH_REHASH = 3000

const workOf = ({ ln, r, p }: Cost): number => 128 * 2 ** ln * r * p

/** Returns `undefined` for anything but a scrypt PHC string of a bearable cost. */
function parse(hash: string): ScryptHash | undefined {
  const [, ln, r, p, salt, key] = (typeof hash === 'string' && PHC.exec(hash)) || []
  const cost = { ln: Number(ln), r: Number(r), p: Number(p) }
  if (salt === undefined || key === undefined || workOf(cost) > MOST_WORK) return undefined
  return { cost, salt: Buffer.from(salt, 'base64'), key: Buffer.from(key, 'base64') }
}

/** How each hash that `hashPassword` makes begins. */
const OUR_START = `$scrypt$ln=${COST.ln},r=${COST.r},p=${COST.p}$`

/**
 * Says whether a hash that cannot be parsed was once ours, and was cut by a narrow column or altered. Another library's
 * hash that begins the same way has a whole salt and key, in some kind of base64 or in hex.
 */
function isDamaged(hash: string): boolean {
  if (!hash.startsWith(OUR_START)) return hash.length >= '$scrypt$'.length && OUR_START.startsWith(hash)
  return !/^[\w+/.=-]+\$[\w+/.=-]{22,}$/.test(hash.slice(OUR_START.length))
}

/** bcrypt reads 72 bytes at most, and some of its libraries stop at a NUL. What follows may be a typing mistake. */
function wasCheckedInPart(password: string, hash: string): boolean {
  return /\$2[abxy]?\$\d\d\$/.test(hash) && (Buffer.byteLength(password) >= 72 || password.includes('\0'))
}

// NFC sorts each run of combining marks, in a time that grows with the square of the run's length. No writing has runs
// of more than 30 (UAX #15, 13). The budget for longer ones allows one run of 3,000, which takes about 5 ms.
const LONG_RUN_OF_MARKS = /(?<!\p{M})\p{M}{31,3001}/gu
const MOST_SORTING = 3000 ** 2

/**
 * Keyboards send "é" as one character or as two. NFC makes both the same password (RFC 8265, 4.2.2). A password whose
 * marks would hold up the event loop is used as it is.
 */
function normalize(password: string): string {
  let sorting = 0
  for (const [run] of password.matchAll(LONG_RUN_OF_MARKS)) {
    sorting += run.length ** 2
    if (sorting > MOST_SORTING) return password
  }
  return password.normalize('NFC')
}

function derive(password: string, salt: Buffer, length: number, { ln, r, p }: Cost): Promise<Buffer> {
  const options = { N: 2 ** ln, r, p, maxmem: 2 * MOST_WORK }
  return new Promise((resolve, reject) => {
    scrypt(password, salt, length, options, (error, key) => (error ? reject(error) : resolve(key)))
  })
}

/**
 * Hashes a password with scrypt, off the event loop. Store the PHC string that it returns.
 *
 * @example
 * const passwordHash = await hashPassword(password) // '$scrypt$ln=17,r=8,p=1$…'
 */
export async function hashPassword(password: string): Promise<string> {
  if (typeof password !== 'string') throw new errors.InvalidUse('hashPassword() needs the password as a string')
  const salt = randomBytes(16)
  return format(COST, salt, await queueJob(() => derive(normalize(password), salt, 32, COST), false))
}

/** Options of `verifyPassword`. */
interface VerifyPasswordOptions {
  /** Checks any hash that is not this package's. It gets the password as it was typed, and only `true` passes. */
  legacy?: ((password: string, hash: string) => Awaitable<boolean>) | undefined
  /** Gets a new hash to store, after a success on a legacy hash or a cheaper scrypt one. Its failure fails no login. */
  rehash?: ((next: string) => unknown) | undefined
}

/** Other libraries, such as passlib, write the same format without NFC. So the password is also tried as it was typed. */
async function fitsScrypt(password: string, { cost, salt, key }: ScryptHash): Promise<boolean> {
  for (const form of new Set([normalize(password), password])) {
    if (timingSafeEqual(await queueJob(() => derive(form, salt, key.length, cost), true), key)) return true
  }
  return false
}

/** This does not go through the queue. The callback may itself call `verifyPassword`, and would then wait for itself. */
async function fitsLegacy(check: () => unknown): Promise<boolean> {
  try {
    return (await within(LEGACY_TIMEOUT, 'legacy', check())) === true
  } catch (cause) {
    throw unavailable(cause)
  }
}

async function replaceHash(password: string, rehash: (next: string) => unknown): Promise<void> {
  try {
    await within(REHASH_WAIT, 'rehash', rehash(await hashPassword(password)))
  } catch {
    // A database's error may quote the hash, so it is left out.
    process.emitWarning(
      "verifyPassword's rehash failed or was slow. If the old hash is still there, the next login tries again",
    )
  }
}

/**
 * Says whether the password fits the hash. With no hash or an empty one, it takes as long and returns `false`.
 * Under a flood of calls it rejects with a 503.
 *
 * @example
 * const valid = await verifyPassword(password, user?.hash, {
 *   legacy: (password, hash) => bcrypt.compare(password, hash),
 *   rehash: next => db.replaceHash(user.id, user.hash, next),
 * })
 */
export async function verifyPassword(
  password: string,
  hash: string | null | undefined,
  options?: VerifyPasswordOptions,
): Promise<boolean> {
  const read = new Options('verifyPassword', options ?? {}, ['legacy', 'rehash'])
  const [legacy, rehash] = [read.callback('legacy'), read.callback('rehash')]
  // A CHAR column pads its text with spaces.
  const stored = typeof hash === 'string' ? hash.trim() : (hash ?? '')
  const isNobody = stored === ''
  const ours = isNobody ? NOBODY : parse(stored)
  if (ours === undefined && typeof stored === 'string' && isDamaged(stored)) {
    const message =
      'The stored hash is damaged. hashPassword() returns 88 characters: check that the column holds them all'
    throw Object.assign(new errors.InvalidPasswordHash(), { message })
  }
  if (ours === undefined && legacy === undefined) throw new errors.InvalidPasswordHash()
  // A request's body can hold anything.
  if (typeof password !== 'string') return false
  refuseIfFull()
  const startedAt = performance.now()
  if (ours !== undefined && workOf(ours.cost) >= workOf(COST)) return (await fitsScrypt(password, ours)) && !isNobody

  // An old hash may be quick to check, and a quick refusal would show that the user exists. So a refusal also waits for
  // the work of an unknown user. A legacy check can be slow too, so there the two run side by side.
  const checking = ours ? fitsScrypt(password, ours) : fitsLegacy(() => legacy?.(password, stored))
  const both = ours ? ([checking] as const) : ([checking, fitsScrypt(password, NOBODY)] as const)
  // A library throws at once for a hash that it cannot read, and that must take as long too.
  await Promise.allSettled(both)
  const [fits] = await Promise.all(both)
  if (!fits && ours) await fitsScrypt(password, NOBODY)
  if (!fits || !rehash || wasCheckedInPart(password, stored)) return fits
  const timeLeft = Math.max(1, LONGEST_WITH_REHASH - (performance.now() - startedAt))
  await within(timeLeft, 'rehash', replaceHash(password, rehash)).then(undefined, () => undefined)
  return true
}
