import { execFileSync } from 'node:child_process'
import { createSecretKey } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { bearerToken, tokenSigner } from 'fastify-auth-suite'
import t from 'tap'
import { refusesToBoot } from '../../support/app.js'
import { findProgram, needs } from '../../support/needs.js'
import { scratchFolder } from '../../support/processes.js'
import { ecPair, keyPair, pem, rsaPair, secret, sign, tokenApp } from '../../support/tokens.js'

const { publicKey, privateKey } = rsaPair()
const token = await sign({}, privateKey, { alg: 'RS256' })

const SPELLINGS = {
  'as it is': text => text,
  'a Buffer': text => Buffer.from(text),
  'escaped line breaks': text => text.replaceAll('\n', '\\n'),
  'escaped twice, with CR': text => text.replaceAll('\n', '\\\\r\\\\n'),
  'a JSON string with escaped slashes': text => JSON.stringify(text).replaceAll('/', '\\/'),
  'in single quotes': text => `'${text}'`,
  indented: text => text.replace(/^/gm, '    '),
  'folded onto one line': text => text.replaceAll('\n', ' '),
  'with no line breaks': text => text.replaceAll('\n', ''),
  'CRLF and a byte-order mark': text => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  'UTF-16': text => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16, big-endian': text => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'base64 of the file': text => btoa(text),
  'the body alone': text => text.replace(/-----.*-----|\n/g, ''),
  'under a comment': text => `Bag Attributes\n  friendlyName: key\n${text}`,
}

t.test('a key is accepted however it is held, and never as an HMAC secret', async t => {
  const jwk = publicKey.export({ format: 'jwk' })
  const forms = [
    ...Object.entries(SPELLINGS).flatMap(([name, spell]) =>
      ['spki', 'pkcs1'].map(type => [`${type}, ${name}`, spell(pem(publicKey, type))]),
    ),
    ...Object.entries({
      KeyObject: publicKey,
      JWK: jwk,
      'JWK text': JSON.stringify(jwk),
      DER: publicKey.export({ format: 'der', type: 'spki' }),
    }),
  ]
  for (const [name, form] of forms) {
    t.equal(await (await tokenApp(t, { publicKey: form })).status(token), 200, name)
    await refusesToBoot(t, bearerToken, { secret: form }, /"secret" must be random text or bytes.*publicKey/)
  }
})

t.test('a private key is accepted however it is held, to sign with and never to verify', async t => {
  const ec = ecPair()
  const withParameters = `-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n${pem(ec.privateKey, 'sec1')}`
  const { status, now } = await tokenApp(t, { publicKey: [publicKey, ec.publicKey] })
  const spelt = Object.values(SPELLINGS).map(spell => spell(pem(privateKey)))
  for (const form of [
    ...spelt,
    pem(privateKey, 'pkcs1'),
    privateKey,
    privateKey.export({ format: 'jwk' }),
    withParameters,
    pem(publicKey) + pem(privateKey),
  ]) {
    t.equal(await status(tokenSigner({ privateKey: form, now })({})), 200)
    await refusesToBoot(t, bearerToken, { publicKey: form }, /"publicKey" is a private key. Pass the public one/)
  }
})

t.test('a certificate, or a chain, gives its key', needs({ openssl: findProgram('openssl') }), async t => {
  const certify = key => {
    const file = join(scratchFolder(t), 'key.pem')
    writeFileSync(file, pem(key))
    return execFileSync('openssl', ['req', '-x509', '-key', file, '-subj', '/CN=test'], { encoding: 'utf8' })
  }
  const certificate = certify(privateKey)
  for (const form of [
    ...Object.values(SPELLINGS).map(spell => spell(certificate)),
    certificate + certify(ecPair().privateKey),
  ]) {
    t.equal(await (await tokenApp(t, { publicKey: form })).status(token), 200)
  }
})

t.test('a secret may be text, bytes, a KeyObject or a JWK, and is used as it is', async t => {
  const bytes = Buffer.from(` ${secret}\n`)
  for (const form of [
    String(bytes),
    bytes,
    new Uint8Array(bytes),
    createSecretKey(bytes),
    { kty: 'oct', k: bytes.toString('base64url') },
  ]) {
    t.equal(await (await tokenApp(t, { secret: form })).status(sign({}, bytes)), 200)
  }
  t.equal(await (await tokenApp(t, { secret: 'short', allowWeakSecret: true })).status(sign({}, 'short')), 200)
})

t.test('what cannot be used fails at boot, naming the cause and not the key', async t => {
  const encrypted = type => privateKey.export({ format: 'pem', type, cipher: 'aes-256-cbc', passphrase: 'p' })
  for (const [options, message] of [
    [{ secret: 'x'.repeat(31) }, /^[^x]*has 31 bytes.*allowWeakSecret/],
    [{ secret: '', allowWeakSecret: true }, /"secret" is empty/],
    [{ secret: [secret, undefined] }, /"secret" is empty/],
    [{ secret: [] }, /"secret" is empty/],
    [{ secret: () => secret }, /"secret" must be random text/],
    [{ secret: pem(publicKey).slice(0, 200) }, /"secret" must be random text/],
    [{ secret, publicKey: ' \n' }, /"publicKey" is empty/],
    [{ publicKey: './public.pem' }, /cannot be read.*not its path/],
    [{ publicKey: pem(publicKey).slice(0, 200) }, /cannot be read/],
    [{ publicKey: { keys: [] } }, /cannot be read/],
    [{ publicKey: 7 }, /cannot be read/],
    [{ publicKey: pem(publicKey).repeat(2) }, /several keys/],
    [{ publicKey: encrypted('pkcs8') }, /encrypted private key/],
    [{ publicKey: encrypted('pkcs1') }, /encrypted private key/],
    [{ publicKey: rsaPair(1024).publicKey }, /RSA key of 1024 bits/],
    [{ publicKey: keyPair('x25519').publicKey }, /type x25519/],
    [{ publicKey: { ...publicKey.export({ format: 'jwk' }), alg: 'RSA-OAEP' } }, /no signature algorithm/],
  ]) {
    await refusesToBoot(t, bearerToken, options, message)
  }
})

t.test('a key just short of strong is refused, and allowWeakSecret: false allows nothing', async t => {
  await refusesToBoot(t, bearerToken, { publicKey: rsaPair(2040).publicKey }, /RSA key of 2040 bits/)
  await refusesToBoot(t, bearerToken, { secret: 'short', allowWeakSecret: false }, /has 5 bytes/)
})

t.test('the text of a public key set is never taken for an HMAC secret', async t => {
  const keySet = JSON.stringify({ keys: [publicKey.export({ format: 'jwk' })] })
  await refusesToBoot(t, bearerToken, { secret: keySet }, /"secret" must be random text or bytes/)
})
