import { buildApp } from './app.js'
import { addDemoData } from './demo.js'
import { openStore } from './store.js'

const production = process.env.NODE_ENV === 'production'
// Everyone knows the demo's passwords, so production has no such accounts.
const demoAccounts = production ? [] : await addDemoData()
const app = await buildApp({ production, demoAccounts, store: await openStore(process.env.SESSION_STORE) })

console.log(`Open ${await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) })}`)
