// Nest 12 is ESM, and Node cannot `require` a module that an `import` is still loading. So for `import`, Nest loads first.
import '@nestjs/common'
import '@nestjs/core'

export { Allow, AuthOf, AuthSuite, AuthSuiteModule, Loaded, Public } from './index.js'
export type { AuthSuiteModuleOptions } from './index.js'
