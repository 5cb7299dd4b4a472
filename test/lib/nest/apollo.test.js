import t from 'tap'
import { onEachRelease } from './releases.js'
import { testResolvers } from './resolvers.js'

await onEachRelease(t, ['graphql', 'apollo'], (t, nest) => {
  const subscriptions = { 'graphql-ws': true }
  testResolvers(t, nest, 'Apollo', { driver: nest.ApolloDriver, subscriptions, playground: false })
})
