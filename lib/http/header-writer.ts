import type { FastifyReply } from 'fastify'
import { carryCredential, credentialsOn } from './cache-policy.js'

/** Writes a credential into a response header. */
export class HeaderWriter {
  readonly name: string

  constructor(name: string) {
    this.name = name
  }

  set(reply: FastifyReply, value: string): void {
    carryCredential(reply, 'carriesSecret').set(this.name, this.name, value)
  }

  withdraw(reply: FastifyReply): void {
    credentialsOn(reply)?.withdraw(this.name, this.name)
  }
}
