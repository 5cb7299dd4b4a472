import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import typescript from 'typescript-eslint'

const mayNotImport = (files, group, message) => ({
  files,
  rules: {
    '@typescript-eslint/no-restricted-imports': [
      'error',
      {
        patterns: [{ group, message }],
        paths: [{ name: 'fastify', allowTypeImports: true, message: "Only Fastify's types may be imported." }],
      },
    ],
  },
})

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
  // Type tests are statements that exist only to be compiled.
  { files: ['test/types/**/*.ts'], rules: { '@typescript-eslint/no-unused-expressions': 'off' } },
  mayNotImport(['lib/**/*.ts'], ['**/plugins/**'], 'lib/ imports nothing from plugins/.'),
  mayNotImport(['types/**/*.ts'], ['**/plugins/**', '**/lib/**'], 'types/ imports only types/.'),
)
