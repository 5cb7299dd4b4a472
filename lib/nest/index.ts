export { AuthSuite } from './auth-suite.js'
export { Allow, AuthOf, Loaded, Public } from './decorators.js'
export { AuthSuiteModule } from './module.js'
export type { AuthSuiteModuleOptions } from './settings.js'
