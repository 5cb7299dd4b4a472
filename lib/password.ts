import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import { errors } from './errors.js'
import { inTurn, refuseIfFull } from './password-queue.js'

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

const NOBODY = format(COST, Buffer.alloc(16), Buffer.alloc(32))

// NFC sorts each run of combining marks, in a time that grows with the square of the run's length. No writing has runs
// of more than 30 (UAX #15, 13). The budget for longer ones allows one run of 3,000, which takes about 10 ms.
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
  return inTurn(
    () =>
      new Promise((resolve, reject) => {
        scrypt(password, salt, length, options, (error, key) => (error ? reject(error) : resolve(key)))
      }),
  )
}

/**
 * Hashes a password with scrypt, off the event loop. Store the PHC string that it gives.
 *
 * @example
 * const passwordHash = await hashPassword(password) // '$scrypt$ln=17,r=8,p=1$…'
 */
export async function hashPassword(password: string): Promise<string> {
  if (typeof password !== 'string') throw new errors.InvalidUse('hashPassword() needs the password as a string')
  const salt = randomBytes(16)
  return format(COST, salt, await derive(normalize(password), salt, 32, COST))
}

/**
 * Says whether the password fits the hash. With no hash (no such user) it takes as long, and gives `false`.
 * Under a flood of calls it rejects with a 503.
 *
 * @example
 * const valid = await verifyPassword(password, users.get(username)?.passwordHash)
 */
export async function verifyPassword(password: string, hash: string | null | undefined): Promise<boolean> {
  const [, ln, r, p, salt, key] = PHC.exec(hash ?? NOBODY) ?? []
  const cost = { ln: Number(ln), r: Number(r), p: Number(p) }
  if (salt === undefined || key === undefined || 128 * 2 ** cost.ln * cost.r * cost.p > MOST_WORK) {
    throw new errors.InvalidPasswordHash()
  }
  // A request's body can hold anything.
  if (typeof password !== 'string') return false
  refuseIfFull()
  const expected = Buffer.from(key, 'base64')
  const actual = await derive(normalize(password), Buffer.from(salt, 'base64'), expected.length, cost)
  return timingSafeEqual(actual, expected) && typeof hash === 'string'
}
