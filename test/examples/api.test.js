import t from 'tap'
import { basic } from '../support/app.js'
import { startExample } from '../support/processes.js'

t.test('the API example issues tokens, and guards routes by scope', async t => {
  const { url } = await startExample(t, 'api')
  const post = (path, authorization) =>
    fetch(url + path, {
      method: 'POST',
      headers: { authorization, 'content-type': 'application/json' },
      body: '{"text":"hello"}',
    })
  const bearer = async name => `Bearer ${(await (await post('/token', basic(name, `${name}-password`))).json()).token}`
  const [reader, writer] = [await bearer('reader'), await bearer('writer')]
  const statuses = [
    await post('/token', basic('reader', 'wrong')),
    await post('/token', writer),
    await fetch(`${url}/notes`),
    await post('/notes', reader),
    await post('/notes', writer),
  ]
  t.strictSame(
    statuses.map(response => response.status),
    [401, 401, 401, 403, 201],
  )
  t.strictSame(await (await fetch(`${url}/notes`, { headers: { authorization: reader } })).json(), [
    { text: 'hello', author: 'writer' },
  ])
})
