import type { GraphQLField, GraphQLSchema } from 'graphql'

// If a client sends a subscription as a plain request, GraphQL calls its `resolve` and never its `subscribe`. Nest runs
// guards only for `subscribe`, and Nest 11 does nothing about the other.

type Transform = (schema: GraphQLSchema) => GraphQLSchema | Promise<GraphQLSchema>

/** Tests build many apps from the same options, so a transform is added only once. */
const transforms = new WeakSet<Transform>()

function requireSubscribe(field: GraphQLField<unknown, object>): void {
  const { subscribe, resolve } = field
  if (subscribe === undefined || resolve === undefined) return
  const subscribed = new WeakSet<object>()
  field.subscribe = async (root, args, context, info) => {
    const events = await subscribe(root, args, context, info)
    subscribed.add(context)
    return events
  }
  field.resolve = (event, args, context, info) => {
    if (subscribed.has(context)) return resolve(event, args, context, info)
    const extensions = { code: 'BAD_REQUEST' }
    throw Object.assign(new Error('A subscription cannot be sent as a plain request'), { extensions })
  }
}

/** Lets the subscriptions of one GraphQLModule resolve only for a client that has passed their guards. */
export function resolveOnlyEvents(options: Record<string, unknown>): void {
  const own = options.transformSchema as Transform | undefined
  // A federation's gateway has no resolvers.
  if ('gateway' in options || (own && transforms.has(own))) return
  const transform: Transform = async given => {
    const schema = own ? await own(given) : given
    Object.values(schema.getSubscriptionType()?.getFields() ?? {}).forEach(requireSubscribe)
    return schema
  }
  transforms.add(transform)
  options.transformSchema = transform
}
