import t from 'tap'
import { onEachRelease } from './releases.js'
import { testResolvers } from './resolvers.js'

await onEachRelease(t, ['graphql', 'mercurius'], (t, nest) => {
  testResolvers(t, nest, 'mercurius', { driver: nest.MercuriusDriver, subscription: { fullWsTransport: true } })
})
