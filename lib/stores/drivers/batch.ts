import { CallerContext } from './async-context.js'

const LARGEST_BATCH = 250
const SMALLEST_HALVED = 24

interface Call<Input, Output> {
  readonly input: Input
  readonly resolve: (output: Output) => void
  readonly reject: (error: unknown) => void
}

interface Batch<Input, Output> {
  readonly calls: Call<Input, Output>[]
  readonly context: CallerContext | undefined
}

/** Says which calls may share a query. */
export interface Batching {
  /** False if the app has passed `batch: false`. Each call is then sent at once, in its caller's async context. */
  readonly isOn: boolean
  /** Code of the app's runs around the driver's, and may pick a tenant from the async context. */
  readonly mayReadContext: () => boolean
}

/**
 * Gathers the calls of one turn of the event loop into one query, which returns an output for each input, in order.
 * A call never joins a query that has been sent: a load that did could miss a logout. Only calls of the same group
 * share a query. If the driver `mayReadContext`, they must also have the same async context, in which the query runs.
 */
export function batched<Input, Output>(
  query: (inputs: Input[]) => Promise<Output[]>,
  { isOn, mayReadContext }: Batching,
  groupOf: (input: Input) => string = () => '',
): (input: Input) => Promise<Output> {
  if (!isOn) return async input => (await query([input]))[0] as Output
  let waiting = new Map<string, Batch<Input, Output>[]>()
  let underWay = 0

  async function send(calls: Call<Input, Output>[]): Promise<void> {
    underWay++
    try {
      const outputs = await query(calls.map(call => call.input))
      calls.forEach((call, index) => call.resolve(outputs[index] as Output))
    } catch (error) {
      for (const call of calls) call.reject(error)
    } finally {
      underWay--
    }
  }

  function sendAll(calls: Call<Input, Output>[]): void {
    while (calls.length > 0) void send(calls.splice(0, LARGEST_BATCH))
  }

  function sendInHalves(calls: Call<Input, Output>[]): void {
    // One batch that holds every waiting request leaves the process idle while the server works, and then the other way
    // round. Sending half of it later lets the two work at the same time. It waits two turns, since node-redis itself
    // writes a turn late and would join the halves again.
    if (underWay === 0 && calls.length >= SMALLEST_HALVED) {
      const later = calls.splice(calls.length / 2)
      setImmediate(() => setImmediate(sendAll, later))
    }
    sendAll(calls)
  }

  function flush(): void {
    const batches = [...waiting.values()].flat()
    waiting = new Map()
    for (const { calls, context } of batches) {
      if (context === undefined) sendInHalves(calls)
      else context.run(() => sendInHalves(calls))
    }
  }

  return input =>
    new Promise((resolve, reject) => {
      if (waiting.size === 0) setImmediate(flush)
      const group = groupOf(input)
      const context = mayReadContext() ? new CallerContext() : undefined
      const batches = waiting.get(group) ?? []
      const batch = context ? batches.find(each => each.context?.isSame(context)) : batches.find(each => !each.context)
      if (batch !== undefined) batch.calls.push({ input, resolve, reject })
      else waiting.set(group, [...batches, { calls: [{ input, resolve, reject }], context }])
    })
}
