// Your database goes here. This one is in memory, so a restart empties it. No function awaits anything, so each is
// atomic. In SQL, the comments say what keeps it so.
/* eslint-disable @typescript-eslint/require-await -- a real database is asynchronous */
import { randomUUID } from 'node:crypto'

export type User = { username: string; admin: boolean; stamp: number }
export type Credentials = { username: string; hash: string; stamp: number }
export type Org = { id: string; name: string }
export type Role = 'owner' | 'member'
export type Membership = { org: Org; username: string; role: Role }
export type Owner = Membership & { role: 'owner' }
export type Note = { id: string; orgId: string; author: string; text: string }

// Users choose these keys. In a plain object, `__proto__` or `constructor` would find something.
const accounts = new Map<string, User & Credentials>()
const notes = new Map<string, Note>()
let memberships: Membership[] = []

const withoutHash = ({ username, admin, stamp }: User): User => ({ username, admin, stamp })
const membersOf = (orgId: string) => memberships.filter(each => each.org.id === orgId)

export const db = {
  listUsers: async () => [...accounts.values()].map(withoutHash),
  async findUser(username: string) {
    const account = accounts.get(username)
    return account && withoutHash(account)
  },
  /** The hash and the stamp come from one row, or a login with the old password could get the new stamp. */
  findCredentials: async (username: string): Promise<Credentials | undefined> => accounts.get(username),
  /** Returns false if the name is taken. In SQL, use a unique index. */
  async addUser(account: User & Credentials) {
    if (accounts.has(account.username)) return false
    accounts.set(account.username, account)
    return true
  },
  /** Returns false if another change came first. In SQL, put the former stamp in the UPDATE's WHERE. */
  async setPassword({ username, hash, stamp }: Credentials, formerStamp: number) {
    const account = accounts.get(username)
    if (account?.stamp !== formerStamp) return false
    accounts.set(username, { ...account, hash, stamp })
    return true
  },

  /** Names need not be unique, since "that name is taken" would tell a stranger what exists. */
  async addOrg(name: string, username: string): Promise<Org> {
    const org = { id: randomUUID(), name }
    memberships.push({ org, username, role: 'owner' })
    return org
  },
  listMemberships: async (username: string) => memberships.filter(each => each.username === username),
  listMembers: async (org: Org) => membersOf(org.id),
  findMembership: async (orgId: string, username: string) => membersOf(orgId).find(each => each.username === username),
  /** No role removes the member. In SQL, lock the organisation's row first, so that both checks hold until the write. */
  async setRole({ org, ...by }: Membership, username: string, role: Role | undefined) {
    // An owner who has been removed since their guard passed must not put themselves back.
    if (!membersOf(org.id).some(each => each.username === by.username && each.role === by.role)) return 'refused'
    const next = memberships.filter(each => each.org.id !== org.id || each.username !== username)
    if (role) next.push({ org, username, role })
    if (!next.some(each => each.org.id === org.id && each.role === 'owner')) return 'last owner'
    memberships = next
    return 'done'
  },

  listNotes: async (org: Org) => [...notes.values()].filter(note => note.orgId === org.id),
  findNote: async (org: Org, id: string) => (notes.get(id)?.orgId === org.id ? notes.get(id) : undefined),
  async addNote(org: Org, author: string, text: string) {
    const id = randomUUID()
    notes.set(id, { id, orgId: org.id, author, text })
  },
  deleteNote: async (note: Note) => notes.delete(note.id),
}
