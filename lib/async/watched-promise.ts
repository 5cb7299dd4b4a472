type Report = (error: unknown) => void

/** A promise that knows whether anyone has awaited it. If nobody has, its rejection does not end the process. */
export class WatchedPromise<Value> extends Promise<Value> {
  isAwaited = false
  #report: Report | undefined

  static override get [Symbol.species](): PromiseConstructor {
    return Promise
  }

  /**
   * `report` gets a rejection that nobody has awaited by the next turn of the event loop, and must not throw. It also
   * covers the promises that `then` and `finally` derive from this one, since a chain with no `catch` is the same slip.
   */
  static of<Value>(source: Promise<Value>, report?: Report): WatchedPromise<Value> {
    const watched: WatchedPromise<Value> = new WatchedPromise((resolve, reject) => {
      source.then(resolve, (error: unknown) => {
        watched.#catchUnawaited()
        reject(error)
      })
    })
    watched.#report = report
    return watched
  }

  /** Handles the coming rejection, in a way that does not count as awaiting it. */
  #catchUnawaited(): void {
    const report = this.#report
    super.then(undefined, (error: unknown) => report && setImmediate(() => this.isAwaited || report(error)))
  }

  // `await`, `catch` and `finally` all come through here.
  override then<Fulfilled = Value, Rejected = never>(
    onFulfilled?: ((value: Value) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    this.isAwaited = true
    const derived = super.then(onFulfilled, onRejected)
    return this.#report === undefined ? derived : WatchedPromise.of(derived, this.#report)
  }
}
