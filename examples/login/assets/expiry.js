/* global document, location */
// Warns before the session expires. It asks the server each time and never reads the browser's clock: that clock may
// be wrong, and another tab may have extended the session, ended it, or logged in again.
const WARN_AT = 2 * 60_000
const banner = document.querySelector('#expiry')
const [message, stay, logIn] = banner.children
logIn.search = new URLSearchParams({ next: location.pathname + location.search })
let timer, asking
let isAtLimit = false

function show(left) {
  let text = 'Your session ends in less than two minutes.'
  if (isAtLimit) text += ' It cannot be extended, so save your work.'
  if (left <= 0) text = 'Your session has ended.'
  banner.hidden = left > WARN_AT
  stay.hidden = left <= 0 || isAtLimit
  logIn.hidden = left > 0
  // A screen reader announces each change, so leave the same words alone.
  if (banner.hidden) message.textContent = ''
  else if (message.textContent !== text) message.textContent = text
}

async function ask(method) {
  // A late answer to an earlier question must not undo this one's.
  asking?.abort()
  const { signal } = (asking = new AbortController())
  askAgainIn(10_000)
  try {
    const response = await fetch('/expiry', { method, signal })
    if (!response.ok && response.status !== 401) return
    const { left } = response.ok ? await response.json() : { left: 0 }
    // An extension that gains no time has met the session's `maxLifetime`.
    isAtLimit = left <= WARN_AT && (isAtLimit || method === 'POST')
    show(left)
    // A timer stops while the computer sleeps, so never wait long.
    if (left > WARN_AT) askAgainIn(Math.min(left - WARN_AT, 60_000))
  } catch {
    // A network that is down says nothing about the session. The timer asks again.
  }
}

function askAgainIn(delay) {
  clearTimeout(timer)
  timer = setTimeout(() => ask('GET'), delay)
}

stay.addEventListener('click', () => ask('POST'))
document.addEventListener('visibilitychange', () => document.hidden || ask('GET'))
ask('GET')
