import type { FastifyBaseLogger } from 'fastify'
import type { SessionRecord } from '../../types/store.js'
import type { Awaitable } from '../../types/time.js'
import { after, Timeout } from '../awaitable.js'
import { errors, unavailable } from '../errors.js'
import { isObject } from '../options.js'
import { firstData } from '../stores/simple.js'
import { changesBetween, withChanges } from './changes.js'
import { contentOf, type Edit, planContent, planFirst, planNext, type Write } from './plan.js'
import { readSession } from './read.js'
import { isLive } from './record.js'
import type { Settings } from './settings.js'
import { fieldsToJson } from './values.js'

const MOST_ATTEMPTS = 100

/** Stores a new session, unless the edit leaves nothing to store. */
export function createSession(settings: Settings, edit: Edit, id: string): Awaitable<Write | undefined> {
  let content = planContent(settings, edit, null)
  if (content.user === null && changesBetween(edit.baseline, content.text).size === 0) return undefined
  if (edit.late) throw new errors.SessionTooLate()
  return after(
    settings.store.call(store => firstData(store, id)),
    first => {
      if (isObject(first)) {
        const start = withChanges(edit.baseline, changesBetween('{}', JSON.stringify(fieldsToJson(first))))
        if (contentOf(settings, start).user !== null) {
          throw new errors.InvalidUse("simpleStore's create() may not return a user: every visitor would be logged in")
        }
        content = planContent(settings, edit, null, start)
      }
      const write = planFirst(settings, edit, content, id)
      return after(
        settings.store.call(store => store.create(write.record)),
        () => write,
      )
    },
  )
}

/** One compare-and-swap. It gives nothing if another write came first. */
export function trySave(
  settings: Settings,
  edit: Edit,
  old: SessionRecord,
  newer?: string,
): Awaitable<Write | undefined> {
  const write = planNext(settings, edit, planContent(settings, edit, old.user, newer), old)
  return after(
    settings.store.call(store => store.save(write.record, old.version)),
    (saved: unknown) => {
      // Guessing would either lose this write or apply it twice.
      if (typeof saved !== 'boolean') throw unavailable(new TypeError("The store's save() must give true or false"))
      return saved ? write : undefined
    },
  )
}

/** Saves the edit over whatever other requests wrote. It gives nothing if the session has ended or has a new secret. */
export function saveSession(
  settings: Settings,
  edit: Edit,
  loaded: SessionRecord,
  log: FastifyBaseLogger,
): Awaitable<Write | undefined> {
  const retry = () =>
    settings.conflicts.run(loaded.id, async earlierFailure => {
      // Waiting out a timeout each, in turn, would hold the last in line for minutes.
      if (earlierFailure instanceof Error && earlierFailure.cause instanceof Timeout) throw earlierFailure
      for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
        const current = await readSession(settings, loaded.id, log)
        if (current?.record.secretHash !== loaded.secretHash) return undefined
        const write = await trySave(settings, edit, current.record, current.draft.baseline)
        if (write !== undefined) return write
      }
      throw unavailable(new Error(`The store refused ${MOST_ATTEMPTS} saves in a row as conflicts`))
    })
  if (settings.conflicts.has(loaded.id) || !isLive(loaded, settings, settings.now())) return retry()
  return after(trySave(settings, edit, loaded), write => write ?? retry())
}
