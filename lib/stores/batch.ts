const LARGEST_BATCH = 250

interface Call<Input, Output> {
  readonly input: Input
  readonly resolve: (output: Output) => void
  readonly reject: (error: unknown) => void
}

interface BatchRules<Input> {
  /** Only calls of the same group share a query. */
  readonly groupOf?: (input: Input) => string
  /** Says whether an error may be one input's fault, and left everything unwritten. The others are then sent again. */
  readonly isRefusal?: (error: unknown) => boolean
}

/**
 * Gathers the calls of one turn of the event loop into one query, which gives an output for each input, in order.
 * A call never joins a query that has been sent: a load that did could miss a logout.
 */
export function batched<Input, Output>(
  query: (inputs: Input[]) => Promise<Output[]>,
  { groupOf = () => '', isRefusal = () => false }: BatchRules<Input> = {},
): (input: Input) => Promise<Output> {
  let waiting = new Map<string, Call<Input, Output>[]>()

  async function send(calls: Call<Input, Output>[]): Promise<void> {
    try {
      const outputs = await query(calls.map(call => call.input))
      calls.forEach((call, index) => call.resolve(outputs[index] as Output))
    } catch (error) {
      if (calls.length === 1 || !isRefusal(error)) return calls.forEach(call => call.reject(error))
      // Halving finds the call at fault in a few queries.
      void send(calls.splice(0, calls.length / 2))
      void send(calls)
    }
  }

  function flush(): void {
    const groups = waiting
    waiting = new Map()
    for (const calls of groups.values()) while (calls.length > 0) void send(calls.splice(0, LARGEST_BATCH))
  }

  return input =>
    new Promise((resolve, reject) => {
      if (waiting.size === 0) setImmediate(flush)
      const group = groupOf(input)
      const calls = waiting.get(group)
      if (calls === undefined) waiting.set(group, [{ input, resolve, reject }])
      else calls.push({ input, resolve, reject })
    })
}
