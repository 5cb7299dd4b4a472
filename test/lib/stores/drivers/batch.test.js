import t from 'tap'
import { batched } from '../../../../dist/lib/stores/drivers/batch.js'
import { until } from '../../../support/until.js'

const numbers = (count, first = 0) => Array.from({ length: count }, (_, n) => first + n)

/** A query that answers each input with itself, once the test says so. */
function heldQuery() {
  const sent = []
  const query = inputs => new Promise((resolve, fail) => sent.push({ inputs, answer: () => resolve(inputs), fail }))
  const call = batched(query, { isOn: true, mayReadContext: () => false })
  const untilSent = count => until(() => sent.flatMap(each => each.inputs).length === count, 'the queries')
  return { sent, call, untilSent, sizes: () => sent.map(each => each.inputs.length) }
}

t.test('a large batch reaches an idle store in two halves, and neither waits for the other', async t => {
  const { sent, call, untilSent, sizes } = heldQuery()
  const answers = Promise.all(numbers(25).map(call))
  await untilSent(25)
  t.strictSame(sizes(), [12, 13])
  for (const { answer } of sent.toReversed()) answer()
  t.strictSame(await answers, numbers(25))
})

t.test('a small batch goes whole, and so does a large one while the store has work', async t => {
  const { call, untilSent, sizes } = heldQuery()
  numbers(23).forEach(call)
  await untilSent(23)
  numbers(100).forEach(call)
  await untilSent(123)
  t.strictSame(sizes(), [23, 100])
})

t.test('a half that fails rejects only its own calls, and the store then counts as idle again', async t => {
  const { sent, call, untilSent, sizes } = heldQuery()
  const answers = Promise.all(numbers(24).map(n => call(n).catch(error => error.message)))
  await untilSent(24)
  sent[0].fail(new Error('down'))
  sent[1].answer()
  t.strictSame(await answers, [...Array(12).fill('down'), ...numbers(12, 12)])
  numbers(24).forEach(call)
  await untilSent(48)
  t.strictSame(sizes(), [12, 12, 12, 12])
})
