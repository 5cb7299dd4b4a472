import { hashPassword } from 'fastify-auth-suite'
import { db } from './db.js'

export type DemoAccount = { username: string; password: string }

export async function addDemoData(): Promise<DemoAccount[]> {
  const accounts = ['owner', 'member', 'admin'].map(username => ({ username, password: `${username}-password` }))
  for (const { username, password } of accounts) {
    // The stamp is the same at each start, so that a login in a lasting store survives a restart.
    await db.addUser({ username, admin: username === 'admin', hash: await hashPassword(password), stamp: 0 })
  }
  const org = await db.addOrg('Design team', 'owner')
  await db.setRole({ org, username: 'owner', role: 'owner' }, 'member', 'member')
  await db.addNote(org, 'owner', 'The review has moved to Thursday.')
  await db.addNote(org, 'member', 'The new icons are ready to try.')
  return accounts
}
