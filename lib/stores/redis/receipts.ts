import { randomBytes } from 'node:crypto'

/**
 * Names the receipts of the SWAP script. A client sends a command again only until it has the answer. After that the
 * receipt's key is used again, so one process needs only as many keys as it has commands under way.
 */
export class Receipts {
  readonly #writer = randomBytes(9).toString('base64url')
  readonly #inUse = new Set<string>()
  #calls = 0

  /** Runs a command with a free key that starts with `start`, and with a number above all earlier ones. */
  async use<Answer>(start: string, command: (key: string, number: string) => Promise<Answer>): Promise<Answer> {
    let lane = 0
    while (this.#inUse.has(`${start}${this.#writer}${lane}`)) lane++
    const key = `${start}${this.#writer}${lane}`
    this.#inUse.add(key)
    try {
      return await command(key, String(++this.#calls))
    } finally {
      this.#inUse.delete(key)
    }
  }
}
