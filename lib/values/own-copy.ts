/**
 * Returns the same text in memory of its own. V8 makes a slice of a string point into the whole, so a short id that was
 * cut from a Cookie header would keep all of that header alive. Use it for a client's text that is kept for long.
 */
export const ownCopy = (text: string): string => ` ${text}`.slice(1)
