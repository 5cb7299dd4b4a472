import { loggedIn } from '../../../../support/app.js'

export default async scope => void loggedIn.protect(scope).get('/', request => request.auth)
