/** Markup that is safe to send. */
export interface Html {
  readonly markup: string
}

type Part = Html | Html[] | string | false | undefined

function render(part: Part): string {
  if (!part) return ''
  if (Array.isArray(part)) return part.map(render).join('')
  return typeof part === 'object' ? part.markup : part.replace(/[&<>"']/g, char => `&#${char.charCodeAt(0)};`)
}

/** A template that escapes everything put into it, except other templates. */
export function html(strings: TemplateStringsArray, ...parts: Part[]): Html {
  return { markup: String.raw({ raw: strings }, ...parts.map(render)) }
}
