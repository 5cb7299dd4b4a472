import fc from 'fast-check'
import { safeReturnPath } from 'fastify-auth-suite'
import t from 'tap'

t.test('safeReturnPath keeps paths on this site, and nothing else', async t => {
  for (const path of ['/', '/a/b?c=//d#e', '/a%2Fb']) t.equal(safeReturnPath(path), path)
  t.equal(safeReturnPath(`/"'<b>`), '/%22%27%3Cb%3E')
  t.equal(safeReturnPath('/café au lait'), '/caf%C3%A9%20au%20lait')
  const foreign = [
    '//a.example',
    '/\\a.example',
    '/\t/a.example',
    'https://a.example',
    'javascript:1',
    '/.//a.example',
    '/a\r\nb',
    '/\ud800',
    '',
    'a',
  ]
  for (const next of [...foreign, undefined, ['/a'], 7]) t.equal(safeReturnPath(next), '/')

  const unit = fc.constantFrom(
    '/',
    '\\',
    '.',
    '..',
    '\t',
    '\n',
    ' ',
    '@',
    ':',
    '%2f',
    '%2e',
    'a',
    '?',
    '#',
    '／',
    '\ud800',
  )
  const staysHere = next => {
    const path = safeReturnPath(`/${next}`)
    return new URL(path, 'https://site.example').origin === 'https://site.example' && /^[!-~]+$/.test(path)
  }
  t.doesNotThrow(() => fc.assert(fc.property(fc.string({ unit }), staysHere), { seed: 1, numRuns: 5000 }))
})

t.test('safeReturnPath returns / for anything longer than a URL can be, before or after encoding', async t => {
  const longest = '/'.padEnd(16_384, 'a')
  t.strictSame([longest, `${longest}a`, '/'.padEnd(6000, '<')].map(safeReturnPath), [longest, '/', '/'])
})
