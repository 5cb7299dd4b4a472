import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './processes.js'

export const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter(name => name.endsWith('.md'))
    .map(name => `docs/${name}`),
]
export const readPage = page => readFileSync(join(ROOT, page), 'utf8')
export const blocksOf = (page, language) =>
  [...readPage(page).matchAll(/^```(\w+)\n(.*?)^```/gms)].filter(found => found[1] === language).map(found => found[2])
