import t from 'tap'
import { TokenCache } from '../../../dist/lib/token/cache.js'

const tokenOf = (n, length) => String(n).padStart(length, 'x')

t.test('the cache keeps the 5,000 ordinary tokens that were used last', async t => {
  const cache = new TokenCache()
  const add = n => cache.add(tokenOf(n, 1000), { sub: 'member', scope: 'read', exp: n }, [])
  for (let n = 0; n < 5000; n++) add(n)
  t.equal(cache.get(tokenOf(0, 1000)).claims.exp, 0)
  add(5000)
  const isKept = n => cache.get(tokenOf(n, 1000)) !== undefined
  t.strictSame([0, 1, 2, 5000].map(isKept), [true, false, true, true])
  t.equal(cache.get(tokenOf(0, 999)), undefined, 'the same end is not enough')
})

t.test('a token that is verified again, as after a change of keys, is counted once', async t => {
  const cache = new TokenCache()
  cache.add('first', {}, [])
  for (let n = 0; n < 2000; n++) cache.add(tokenOf(0, 16_000), {}, [])
  t.ok(cache.get('first'))
  for (let n = 0; n < 2000; n++) cache.add(tokenOf(n, 16_000), {}, [])
  t.strictSame([cache.get('first'), cache.get(tokenOf(1900, 16_000)).claims], [undefined, {}])
})

t.test("two tokens that end alike never get each other's claims", async t => {
  const [cache, first, second] = [new TokenCache(), tokenOf(0, 100), tokenOf(0, 101)]
  cache.add(first, { sub: 'first' }, [])
  cache.add(second, { sub: 'second' }, [])
  t.strictSame([cache.get(first), cache.get(second).claims], [undefined, { sub: 'second' }])
})
