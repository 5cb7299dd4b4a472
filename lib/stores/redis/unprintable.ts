// Tracers hide the value of a SET, but record every argument of a script, by turning each into text. Clients send a
// Buffer's bytes without doing that. So a Buffer that prints as something else reaches Redis, and no span.

const placeholder = (): string => '?'

/** Returns text as an argument that a tracer cannot read. */
export function unprintable(text: string): Buffer {
  return Object.assign(Buffer.from(text), { toString: placeholder, toJSON: placeholder })
}

/** Returns the true text of any argument. */
export const revealed = (word: string | Buffer): string =>
  typeof word === 'string' ? word : Buffer.from(word).toString()
