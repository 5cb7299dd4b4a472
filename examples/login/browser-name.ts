// The first match wins, since Edge also says "Chrome", Chrome also says "Safari", and Android also says "Linux".
const BROWSERS = { Edge: /Edg/, Opera: /OPR\//, Firefox: /Firefox|FxiOS/, Chrome: /Chrome|CriOS/, Safari: /Safari/ }
const SYSTEMS = { Android: /Android/, iOS: /iPhone|iPad/, Windows: /Windows/, macOS: /Macintosh/, Linux: /Linux/ }

/** Returns a name such as "Firefox on Windows". A client can claim any name, so this is only a hint. */
export function browserName(userAgent = ''): string {
  const find = (names: Record<string, RegExp>) => Object.keys(names).find(name => names[name]?.test(userAgent))
  return [find(BROWSERS) ?? 'Unknown browser', find(SYSTEMS)].filter(Boolean).join(' on ')
}
