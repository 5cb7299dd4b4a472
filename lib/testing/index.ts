export { storeConformance } from './conformance.js'
export { sessionCookie } from './session-cookie.js'
