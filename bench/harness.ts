import { execFile, execFileSync } from 'node:child_process'
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { findProgram } from '../test/support/needs.js'
import { scratchFolder, startProcess } from '../test/support/processes.js'
import type { Setup } from './setup.js'

const ROUNDS = Number(process.env.ROUNDS ?? 7)
// Many short rounds, so that rivals are measured close together in time.
const [WARM_UP_SECONDS, ROUND_SECONDS] = [3, 1]
const OTHER_COOKIES = '_ga=GA1.1.1234567890.1700000000; theme=dark; consent=analytics%3Dtrue%26ads%3Dfalse'

if (findProgram('wrk') === undefined) throw new Error('The benchmark needs wrk: apt-get install wrk')

// Left alone, Linux often puts the server and wrk on one core. So the server gets the first core, and this process and
// all else that it starts get the others.
const cores = availableParallelism()
const mayPin = findProgram('taskset') !== undefined && cores > 1
function pin(pid: number | undefined, range: string): void {
  if (mayPin) execFileSync('taskset', ['-apc', range, String(pid)])
}
pin(process.pid, `1-${cores - 1}`)

/** Owns processes and folders, as a test does. */
export interface Scope {
  teardown(action: () => unknown): void
}

export async function withScope<Result>(work: (scope: Scope) => Promise<Result>): Promise<Result> {
  const actions: (() => unknown)[] = []
  try {
    return await work({ teardown: action => void actions.unshift(action) })
  } finally {
    for (const action of actions) await action()
  }
}

export type Credential = { cookie: string } | { authorization: string }

export interface Contender {
  readonly name: string
  readonly url: string
  /** Loads the server for this long. Resolves to the number of answers, and to how many came in a second. */
  send(seconds: number): Promise<{ count: number; rate: number }>
}

/** One contender's rounds. */
export interface Result {
  /** Requests per second. */
  readonly rates: number[]
  /** The server's CPU time for each request, in microseconds. */
  readonly costs: number[]
}

const serverIds = new Map<string, number | undefined>()

export async function startServer(scope: Scope, file: string, setup: Setup, checkout = '.'): Promise<string> {
  // V8 shrinks the heap of a server that has been idle, as each is between its turns, which makes its next turn slow.
  const args = [
    '--expose-gc',
    '--no-memory-reducer',
    '--import',
    'data:text/javascript,process.on("SIGUSR2", () => gc())',
    '--import',
    // The whole of tsx would load Nest a second time. The others keep it, since under tsx/esm the floor runs a fifth slower.
    setup.framework === undefined ? 'tsx' : 'tsx/esm',
    join(checkout, 'bench', file),
    JSON.stringify(setup),
  ]
  const { match, pid } = await startProcess(scope, process.execPath, args, { ready: /http:\S+(?=\n)/ })
  pin(pid, '0')
  // If the boot's garbage is collected during the first requests, V8 can take a request's objects for long-lived. That
  // process then stays about a third slower.
  if (pid !== undefined) process.kill(pid, 'SIGUSR2')
  serverIds.set(match[0] ?? '', pid)
  return match[0] ?? ''
}

export async function logIn(url: string, users: number): Promise<Credential[]> {
  const credentials: Credential[] = []
  for (let user = 0; user < users; user++) {
    const response = await fetch(`${url}/login/user-${user}`, { method: 'POST' })
    await response.text()
    credentials.push({ cookie: response.headers.getSetCookie()[0]?.split(';')[0] ?? '' })
  }
  return credentials
}

/** Checks that the server does the work, and writes out the requests that will load it. */
export async function prepare(
  scope: Scope,
  name: string,
  url: string,
  route: string,
  credentials: Credential[],
  status = 200,
): Promise<Contender> {
  const [method = '', path = ''] = route.split(' ')
  // A route with `:user` is sent for another user each time.
  const blanks = Array<undefined>(path.includes(':user') ? 30_000 : 1).fill(undefined)
  const all = (credentials.length > 0 ? credentials : blanks).map(credential => ({
    'sec-fetch-site': 'same-origin',
    ...credential,
    ...(credential && { cookie: 'cookie' in credential ? `${OTHER_COOKIES}; ${credential.cookie}` : OTHER_COOKIES }),
  }))
  const ask = async () => (await fetch(url + path.replace(':user', 'user-0'), { method, headers: all[0] })).text()
  const answers = [await ask(), await ask()] as const
  const [first, second] = answers.map(text => /"count":(\d+)/.exec(text)?.[1])
  const hasCounted = first === undefined || Number(second) === Number(first) + 1
  if (answers[0].includes('"user-0"') !== (status === 200) || answers[0].includes('"errors"') || !hasCounted)
    throw new Error(`${name} answered ${answers.join(' and ')}`)
  const requests = join(scratchFolder(scope), 'requests')
  const lines = (headers: object) =>
    Object.entries(headers)
      .map(pair => `${pair.join(': ')}\r\n`)
      .join('')
  writeFileSync(
    requests,
    all
      .map(
        (headers, n) => `${route.replace(':user', `user-${n}`)} HTTP/1.1\r\nhost: localhost\r\n${lines(headers)}\r\n`,
      )
      .join(''),
  )
  async function send(seconds: number): ReturnType<Contender['send']> {
    const options = ['-t1', '-c50', `-d${seconds}s`, '--timeout', '10s', '-s', join(import.meta.dirname, 'load.lua')]
    const { stdout } = await promisify(execFile)('wrk', [...options, url, '--', requests, String(status)])
    const summary = JSON.parse(stdout.slice(stdout.indexOf('{'))) as Record<'rate' | 'count' | 'failed', number>
    if (summary.failed > 0 || summary.rate === 0)
      throw new Error(`${name}: ${summary.failed} requests got no ${status}`)
    return summary
  }
  return { name, url, send }
}

/** The CPU time that a server's threads have used, in microseconds. Only Linux tells. */
function cpuTime(url: string): number {
  const folder = `/proc/${serverIds.get(url) ?? 0}/task`
  if (!existsSync(folder)) return NaN
  const nanoseconds = readdirSync(folder).map(thread =>
    parseInt(readFileSync(join(folder, thread, 'schedstat'), 'utf8')),
  )
  return nanoseconds.reduce((sum, each) => sum + each, 0) / 1000
}

type Round = { rate: number; cost: number }[]

async function load(contender: Contender, seconds: number): Promise<Round[number]> {
  const before = cpuTime(contender.url)
  const { rate, count } = await contender.send(seconds)
  return { rate, cost: (cpuTime(contender.url) - before) / count }
}

const resultsOf = (contenders: Contender[], rounds: Round[]): Result[] =>
  contenders.map((_, index) => ({
    rates: rounds.map(round => round[index]?.rate ?? NaN),
    costs: rounds.map(round => round[index]?.cost ?? NaN),
  }))

function shuffled<Item>(items: Item[]): Item[] {
  const left = [...items]
  return items.flatMap(() => left.splice(Math.floor(Math.random() * left.length), 1))
}

/** The CPU time that a virtual machine has had, and has been denied by its host. */
function cpuTicks(): { all: number; stolen: number } {
  const line = existsSync('/proc/stat') ? (readFileSync('/proc/stat', 'utf8').split('\n')[0] ?? '') : ''
  const ticks = line.match(/\d+/g)?.map(Number) ?? []
  return { all: ticks.reduce((sum, each) => sum + each, 0), stolen: ticks[7] ?? 0 }
}

/**
 * Returns each contender's rate and cost in each round. The order is shuffled. A round in which the host took over
 * 5% of the CPU is run again, whatever its figures, at most as many times as there are rounds.
 */
export async function race(title: string, contenders: Contender[]): Promise<Result[]> {
  for (const contender of contenders) await load(contender, WARM_UP_SECONDS)
  const rounds: Round[] = []
  for (let attempt = 0; rounds.length < ROUNDS; attempt++) {
    const turns = shuffled([...contenders.entries()])
    const round: Round = []
    const before = cpuTicks()
    for (const [index, contender] of turns) round[index] = await load(contender, ROUND_SECONDS)
    const after = cpuTicks()
    const isDisturbed = after.stolen - before.stolen > (after.all - before.all) / 20
    const progress = contenders.map(({ name }, index) => `${name} ${round[index]?.rate.toFixed(0) ?? ''}`).join(', ')
    console.error(`${title}, round ${rounds.length + 1}/${ROUNDS}: ${progress}${isDisturbed ? ' (host busy)' : ''}`)
    if (!isDisturbed || attempt - rounds.length >= ROUNDS) rounds.push(round)
  }
  return resultsOf(contenders, rounds)
}

/**
 * Loads all the contenders at once, on their one core. Whatever slows the machine then slows them alike, so far smaller
 * differences show than in turns. Only the costs mean anything: one server works while another waits for its store.
 */
export async function sideBySide(contenders: Contender[], count = ROUNDS): Promise<Result[]> {
  const loadAll = (seconds: number) => Promise.all(contenders.map(contender => load(contender, seconds)))
  await loadAll(WARM_UP_SECONDS * contenders.length)
  const rounds: Round[] = []
  while (rounds.length < count) rounds.push(await loadAll(ROUND_SECONDS * contenders.length))
  return resultsOf(contenders, rounds)
}
