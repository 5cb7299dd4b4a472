/** A promise that knows whether anyone is waiting for it, and whose unheard rejection does not end the process. */
export class WatchedPromise<Value> extends Promise<Value> {
  heard = false

  static override get [Symbol.species](): PromiseConstructor {
    return Promise
  }

  static of<Value>(source: Promise<Value>): WatchedPromise<Value> {
    const watched = new WatchedPromise<Value>((resolve, reject) => void source.then(resolve, reject))
    watched.catch(() => undefined)
    watched.heard = false
    return watched
  }

  // `await`, `catch` and `finally` all come through here.
  override then<Fulfilled = Value, Rejected = never>(
    onFulfilled?: ((value: Value) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    this.heard = true
    return super.then(onFulfilled, onRejected)
  }
}
