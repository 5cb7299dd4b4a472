/** Makes a reader of one scheme's credentials (RFC 9110, 11.4). It gives `undefined` for another scheme's header. */
export function schemeReader(scheme: string): (header: string | undefined) => string | undefined {
  const start = new RegExp(`^${scheme}(?:[ \\t]|$)`, 'i')
  return header => (header !== undefined && start.test(header) ? header.slice(scheme.length + 1).trim() : undefined)
}

export const bearerCredentials = schemeReader('Bearer')
