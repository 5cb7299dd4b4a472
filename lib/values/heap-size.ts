import { getHeapStatistics, serialize } from 'node:v8'
import { resourceLimits } from 'node:worker_threads'

// Estimates of the heap that values take, and of the heap that there is. Nothing here reads how much is in use: that
// counts garbage and the app's own data, so it would drop sessions for no fault of theirs.

const MIB = 1024 * 1024

/**
 * Returns the most bytes that long-lived values can take. V8's own figure includes the room for new objects, which can
 * be the larger part of a heap that was made small. So a limit that was set by hand counts too.
 */
export function heapLimit(): number {
  const flags = `${process.env.NODE_OPTIONS ?? ''} ${process.execArgv.join(' ')}`
  const flag = [...flags.matchAll(/--max[-_]old[-_]space[-_]size[= ](\d+)/g)].at(-1)?.[1]
  const byHand = Number(flag) || resourceLimits.maxOldGenerationSizeMb
  return Math.min(getHeapStatistics().heap_size_limit, byHand ? byHand * MIB : Infinity)
}

/** Returns the bytes that one cache may keep. */
export const cacheBudget = (): number => Math.min(32 * MIB, heapLimit() / 16)

const ALWAYS_SPARE = 4096

/**
 * Returns the most bytes that a text's characters take. V8 keeps each in one byte or in two, and the characters alone do
 * not say which. Its serialiser does, but that takes microseconds. So two are assumed if the caller has as many to `spare`.
 */
export function bytesOfText(text: string | null, spare = 0): number {
  const most = text ? 2 * text.length : 0
  return most <= Math.max(spare, ALWAYS_SPARE) ? most : serialize(text).length
}

/** Returns a generous guess at the heap that parsed JSON takes, apart from its characters. `perKey` is added for each key. */
export function overheadOf(json: unknown, perKey = 0): number {
  if (typeof json !== 'object' || json === null) return 24
  const values = Object.values(json)
  let sum = 64 + (Array.isArray(json) ? 0 : perKey * values.length)
  for (const value of values) sum += overheadOf(value, perKey)
  return sum
}
