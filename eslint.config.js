import { posix } from 'node:path'
import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import typescript from 'typescript-eslint'

// Imports point only down this list, and folders on one line never import each other.
const LAYERS = [
  ['plugins', 'lib/testing'],
  ['lib/nest'],
  ['lib/adapters'],
  ['lib/wiring', 'lib/migration'],
  ['lib/session', 'lib/token', 'lib/basic'],
  ['lib/session/records'],
  ['lib/session/data', 'lib/stores', 'lib/stores/redis', 'lib/stores/sql', 'lib/guards', 'lib/password'],
  ['lib/stores/drivers', 'lib/stores/record', 'lib/guards/hooks'],
  ['lib/guards/records'],
  ['lib/guards/rules'],
  ['lib/http', 'lib/auth'],
  ['lib/options', 'lib/async'],
  ['lib/reporting', 'lib/values'],
  ['types'],
]

const dependencyRule = LAYERS.flatMap((layer, index) =>
  layer.map(folder => {
    const below = LAYERS.slice(index + 1).flat()
    const prefixes = ['.', ...below.map(other => posix.relative(folder, other).replace(/^(?!\.)/, './'))].map(path =>
      path.replaceAll('.', '\\.'),
    )
    const pattern = {
      regex: `^(?=\\.)(?!(${prefixes.join('|')})/[\\w-]+\\.js$)`,
      message: `${folder}/ may import only from: ${[folder, ...below].join(', ')}.`,
    }
    const fastify = { name: 'fastify', allowTypeImports: true, message: "Only Fastify's types may be imported." }
    return {
      files: [`${folder}/*.ts`],
      rules: { '@typescript-eslint/no-restricted-imports': ['error', { patterns: [pattern], paths: [fastify] }] },
    }
  }),
)

export default defineConfig(
  { ignores: ['dist', '.tap'] },
  js.configs.recommended,
  { files: ['**/*.js'], languageOptions: { globals: globals.node } },
  {
    files: ['**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      // Run-time checks guard against JavaScript callers, whatever the types say.
      '@typescript-eslint/no-unnecessary-condition': 'off',
      '@typescript-eslint/no-confusing-void-expression': 'off',
      '@typescript-eslint/no-meaningless-void-operator': 'off',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
    },
  },
  // The peers are installed only for the benchmark, so their types may be missing. `npm run typecheck:peers` checks them.
  { files: ['bench/peers/*.ts'], extends: [typescript.configs.disableTypeChecked] },
  {
    files: ['test/**/*.js'],
    rules: {
      'no-restricted-properties': [
        'error',
        { object: 't', property: 'same', message: "It takes 1 for '1'. Use t.strictSame." },
        { object: 't', property: 'has', message: "It takes 1 for '1'. Use t.hasStrict." },
      ],
    },
  },
  // Type tests are statements that exist only to be compiled.
  { files: ['test/types/**/*.ts'], rules: { '@typescript-eslint/no-unused-expressions': 'off' } },
  dependencyRule,
)
