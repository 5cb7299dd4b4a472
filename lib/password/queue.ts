import { AsyncLocalStorage } from 'node:async_hooks'
import type { FastifyRequest } from 'fastify'
import type { Awaitable } from '../../types/time.js'
import { isPromise, within } from '../async/awaitable.js'
import { unavailable } from '../reporting/errors.js'

// scrypt runs on the thread pool, as do file reads and DNS look-ups. A flood of logins must leave them half of it.
const MOST_RUNNING = Math.max(1, Math.floor((Number(process.env.UV_THREADPOOL_SIZE) || 4) / 2))
const MOST_JOBS = 50 * MOST_RUNNING

interface Job {
  readonly start: () => void
  readonly drop: () => void
  readonly isWanted: () => boolean
}

let queued: Job[] = []
let running = 0

// `verifyPassword` is called by the app's `authenticate`, and is not passed the request. This async context tells it
// whether the client is still waiting. Before Node 24 an async context slows every promise in the process a little, so
// it is switched off when no password has come for a while.
const waiter = new AsyncLocalStorage<() => boolean>()
let switchOff: NodeJS.Timeout | undefined
/** Whether this process hashes passwords here. It is not known until a job comes, or a callback answers without one. */
let hasJobs: boolean | undefined

function stopTracking(): void {
  clearTimeout(switchOff)
  switchOff = undefined
  waiter.disable()
}

function keepTracking(): void {
  switchOff ??= setTimeout(stopTracking, 10_000).unref()
  switchOff.refresh()
}

function startNext(): void {
  while (running < MOST_RUNNING && queued.length > 0) {
    const job = queued.shift()
    if (job?.isWanted() === true) job.start()
    else job?.drop()
  }
}

/** Runs `work` when a thread is free. If it `mayBeDropped` and its request has gone by then, it rejects with a 503. */
export function queueJob<Result>(work: () => Promise<Result>, mayBeDropped: boolean): Promise<Result> {
  hasJobs = true
  keepTracking()
  const isWanted = mayBeDropped ? waiter.getStore() : undefined
  return new Promise((resolve, reject) => {
    queued.push({
      // A pooled connection can carry the async context of a request that has already ended. Ignore it: it is not
      // this call's request.
      isWanted: isWanted?.() === true ? isWanted : () => true,
      drop: () => reject(unavailable(new Error('Nobody is waiting for this password any more'))),
      start() {
        running++
        void work()
          .finally(() => {
            running--
            startNext()
          })
          .then(resolve, reject)
      },
    })
    startNext()
  })
}

/** Throws a 503 if too many jobs are waiting. */
export function refuseIfFull(): void {
  if (running + queued.length < MOST_JOBS) return
  const abandoned = new Set(queued.filter(job => !job.isWanted()))
  queued = queued.filter(job => !abandoned.has(job))
  for (const job of abandoned) job.drop()
  if (running + queued.length >= MOST_JOBS)
    throw unavailable(new Error(`${MOST_JOBS} passwords are waiting to be checked`))
}

/**
 * Calls an app's `authenticate` under a timeout. The jobs that it queues are dropped once that has passed, or once the
 * clients of all these requests have disconnected. More requests may be added to the list meanwhile.
 */
export function callAuthenticate<Answer>(
  timeout: number,
  requests: FastifyRequest[],
  authenticate: () => Awaitable<Answer>,
): Awaitable<Answer> {
  if (switchOff === undefined) {
    const answer = within(timeout, 'authenticate', authenticate())
    // The callback may be looking up its user, with a job to follow. The requests behind it must not go untracked.
    if (isPromise(answer) && hasJobs !== false) keepTracking()
    return answer
  }
  let outcome: 'answered' | 'failed' | undefined
  // What is still queued once the callback has answered is the app's own work. Under `injectWS` there is no socket.
  const isWanted = () =>
    outcome === 'answered' || (outcome === undefined && requests.some(({ raw }) => !raw.socket?.destroyed))
  const answer = within(timeout, 'authenticate', waiter.run(isWanted, authenticate))
  const settle = (how: typeof outcome): void => {
    outcome = how
    hasJobs ??= false
    if (!hasJobs) stopTracking()
  }
  if (!isPromise(answer)) settle('answered')
  else
    answer.then(
      () => settle('answered'),
      () => settle('failed'),
    )
  return answer
}
