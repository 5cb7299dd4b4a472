import { isProxy } from 'node:util/types'

// Tells a library's own Redis client from one that has the app's code in the path of a command.

/** The methods that a command of the store passes through, in one library or another. */
const SENDERS = ['eval', 'evalsha', 'evalSha', 'pipeline', 'sendCommand']

/** Returns the object and its prototypes, nearest first. */
const chainOf = (object: object | null): object[] =>
  object === null ? [] : [object, ...chainOf(Object.getPrototypeOf(object) as object | null)]

/** Makes a function that says whether the client is a wrapper, a proxy, or has one of those methods replaced. */
export function wrapperCheck(client: object): () => boolean {
  const chain = chainOf(client)
  // The library's class is the one that introduces `duplicate`. ioredis overrides a parent's `sendCommand` there, and
  // node-redis adds its commands in a subclass. So a method is the app's if it is in a subclass and also hides another.
  const library = chain.findLastIndex(each => Object.hasOwn(each, 'duplicate'))
  const overrides = (name: string) =>
    chain.some((each, n) => n < library && Object.hasOwn(each, name) && name in (chain[n + 1] ?? {}))
  const isWrapper = library < 1 || chain.some(isProxy) || SENDERS.some(overrides)
  // An app may assign a method to the client itself after it has made the store.
  return () => isWrapper || SENDERS.some(name => Object.hasOwn(client, name))
}
