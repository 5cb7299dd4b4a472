export const text = (maxLength: number) => ({ type: 'string', maxLength })
export const filledText = (maxLength: number) => ({ ...text(maxLength), pattern: '\\S' })
export const NAME_PATTERN = '^[a-z0-9_\\-]{1,30}$'
export const newName = { type: 'string', pattern: NAME_PATTERN }
export const newPassword = { ...text(200), minLength: 8 }

/** The schema of a route whose form must have each of these fields. */
export const form = (properties: Record<string, object>) => ({
  body: { type: 'object', required: Object.keys(properties), properties },
})
