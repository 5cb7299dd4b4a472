export default async scope => void scope.get('/', () => 'open')
