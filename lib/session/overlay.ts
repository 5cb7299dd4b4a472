/** One field of the session's object that reads otherwise for this request, and is never saved that way. */
export class Overlay {
  readonly field: string
  readonly #shown: string | undefined
  #hidden: PropertyDescriptor | undefined

  /** With no value to show, the field is absent. */
  constructor(field: string, shown: string | undefined) {
    this.field = field
    this.#shown = shown
  }

  cover(data: object): void {
    this.#hidden = Object.getOwnPropertyDescriptor(data, this.field)
    if (this.#shown === undefined) Reflect.deleteProperty(data, this.field)
    if (this.#shown === undefined && !(this.field in data)) return
    // Not by assignment: a class's setter would put the value where it gets saved.
    Object.defineProperty(data, this.field, {
      value: this.#shown,
      enumerable: true,
      writable: true,
      configurable: true,
    })
  }

  /** Puts the session's own value back. Gives `false`, and leaves it, if the app has since set the field itself. */
  uncover(data: object): boolean {
    if (Object.getOwnPropertyDescriptor(data, this.field)?.value !== this.#shown) return false
    if (this.#hidden === undefined) Reflect.deleteProperty(data, this.field)
    else Object.defineProperty(data, this.field, this.#hidden)
    return true
  }
}
