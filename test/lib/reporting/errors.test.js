import createError from '@fastify/error'
import { isRefusal } from 'fastify-auth-suite'
import t from 'tap'
import { errors } from '../../../dist/lib/reporting/errors.js'

t.test('isRefusal is true of our 401, 403, 404, 409 and 503, and never of a 500 or of a lookalike', async t => {
  const statuses = isWanted => [
    ...new Set(
      Object.values(errors).flatMap(Type => (isRefusal(new Type()) === isWanted ? new Type().statusCode : [])),
    ),
  ]
  t.strictSame([statuses(true), statuses(false)], [[401, 403, 404, 409, 503], [500]])
  const Foreign = createError('AUTH_UNAUTHORIZED', 'The upstream refused our key', 401)
  const others = [new Foreign(), { ...new errors.Forbidden() }, null, 'AUTH_FORBIDDEN']
  t.strictSame(others.filter(isRefusal), [])
})
