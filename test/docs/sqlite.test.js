import { rmSync } from 'node:fs'
import t from 'tap'
import { moduleOf } from '../support/markdown.js'
import { plainEnv, scratchFolder, runProcess } from '../support/processes.js'

t.test('two processes can start together on a new SQLite file, by the recipe', async t => {
  const [folder, recipe] = [scratchFolder(t), moduleOf('docs/stores.md', 'journal_mode', ['app'])]
  t.teardown(() => rmSync(recipe))
  // In each of 40 rounds, both wait for the other in a new folder and then run the recipe there.
  const program = `
    import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
    import recipe from ${JSON.stringify(recipe)}
    const [me, other] = process.argv.slice(1)
    for (let round = 0; round < 40; round++) {
      const place = ${JSON.stringify(folder)} + '/' + round
      mkdirSync(place, { recursive: true })
      process.chdir(place)
      writeFileSync(me, '')
      while (!existsSync(other));
      await recipe({ app: { register: (_plugin, { store }) => store.prepare() } })
    }
    console.log('started')`
  const start = (...names) =>
    runProcess(process.execPath, ['--input-type=module', '-e', program, ...names], {
      env: plainEnv(),
      timeout: 60_000,
    })
  t.match(await Promise.all([start('a', 'b'), start('b', 'a')]), [{ stdout: 'started' }, { stdout: 'started' }])
})
