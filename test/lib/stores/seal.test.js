import { deepStrictEqual } from 'node:assert'
import { hkdfSync } from 'node:crypto'
import fc from 'fast-check'
import t from 'tap'
import { derive } from '../../../dist/lib/stores/seal.js'

t.test("the key and the nonce are those of Node's HKDF, for any key and any salt", async t => {
  const keys = fc.uint8Array({ minLength: 32, maxLength: 200, size: 'max' })
  // An altered record can have any text where the salt belongs.
  const salts = fc.oneof(fc.stringMatching(/^[\w-]{32}$/), fc.string({ unit: 'binary', maxLength: 32, size: 'max' }))
  const property = fc.property(keys, salts, (key, salt) => {
    const expected = Buffer.from(hkdfSync('sha256', key, salt, 'fastify-auth-suite sealed1', 44))
    deepStrictEqual(derive(key, salt), [expected.subarray(0, 32), expected.subarray(32)])
  })
  t.doesNotThrow(() => fc.assert(property, { seed: 36, numRuns: 2000 }))
})
