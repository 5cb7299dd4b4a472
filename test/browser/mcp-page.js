// The script of a page that is an MCP client. It is bundled by mcp.test.js, which calls these functions.
import { Client } from '@modelcontextprotocol/sdk/client/index.js'
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js'

const redirectUrl = `${globalThis.location.origin}/callback`
const saved = {}
const authProvider = {
  redirectUrl,
  clientMetadata: { redirect_uris: [redirectUrl], token_endpoint_auth_method: 'none' },
  clientInformation: () => saved.client,
  saveClientInformation: value => void (saved.client = value),
  tokens: () => saved.tokens,
  saveTokens: value => void (saved.tokens = value),
  codeVerifier: () => saved.verifier,
  saveCodeVerifier: value => void (saved.verifier = value),
  redirectToAuthorization: url => void (saved.logInAt = url.href),
}
let transport

/** Calls a tool. Resolves to its result, or to the address at which the user must log in first. */
globalThis.callTool = async ([url, name, input]) => {
  const client = new Client({ name: 'page', version: '1' })
  transport = new StreamableHTTPClientTransport(new URL(url), { authProvider })
  try {
    await client.connect(transport)
    return JSON.parse((await client.callTool({ name, arguments: input })).content[0].text)
  } catch (error) {
    if (error.message !== 'Unauthorized') throw error
    return saved.logInAt
  }
}

globalThis.finishAuth = code => transport.finishAuth(code)
