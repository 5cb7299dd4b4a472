// It needs the npm registry, so `npm test` leaves it out: run `npm run test:package`.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildSync } from 'esbuild'
import t from 'tap'
import { blocksOf, readPage } from '../support/markdown.js'
import { followNestPage, writeNestApp } from '../support/nest-page.js'
import { plainEnv, ROOT, scratchFolder, startProcess } from '../support/processes.js'

function run(cwd, command, ...args) {
  try {
    return execFileSync(command, args, {
      cwd,
      env: plainEnv({ no_proxy: '127.0.0.1' }),
      encoding: 'utf8',
      stdio: 'pipe',
    })
  } catch (error) {
    throw new Error(`${command} ${args.join(' ')}\n${error.stdout}${error.stderr}`, { cause: error })
  }
}

// Under tap's runner, child processes would get its loaders, which TypeScript 7's launcher cannot bear.
t.setTimeout(900_000)

const manifest = JSON.parse(readPage('package.json'))
const oldestFastify = `fastify@${manifest.peerDependencies.fastify.slice(1)}`
const PROGRAMS = ['app.ts', 'consumer.cts']
const CONSUMER_OUTPUT = 'MEMBER postgresStore redisStore sealedStore sqliteStore sessionCookie\n'

/** A new app with the README's program, and one in CommonJS. */
function install(t, ...packages) {
  const folder = scratchFolder(t)
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }')
  writeFileSync(
    join(folder, 'app.ts'),
    blocksOf('README.md', 'ts').find(text => text.includes('Fastify()')),
  )
  writeFileSync(join(folder, 'consumer.cts'), readPage('test/package/consumer.txt'))
  const compilerOptions = { strict: true, module: 'nodenext', target: 'es2023', types: ['node'], skipLibCheck: false }
  for (const file of PROGRAMS)
    writeFileSync(join(folder, `${file}.json`), JSON.stringify({ compilerOptions, files: [file] }))
  run(folder, 'npm', 'install', oldestFastify, '@types/node@22', ...packages)
  return folder
}

async function answersAsTheReadmeSays(t, folder, file) {
  const { match } = await startProcess(t, process.execPath, [file], {
    cwd: folder,
    env: { PORT: '0' },
    ready: /127\.0\.0\.1:\d+/,
  })
  const steps = [...blocksOf('README.md', 'console')[0].matchAll(/^\$ (.*)\n(.*)/gm)]
  t.strictSame(
    steps.map(([, command]) => run(folder, 'sh', '-c', command.replace('127.0.0.1:3000', match[0]))),
    steps.map(step => step[2]),
  )
  t.ok(steps.length > 0)
}

async function compilesAndRuns(t, folder, compiler) {
  for (const file of PROGRAMS)
    t.equal(run(folder, process.execPath, `node_modules/${compiler}/bin/tsc`, '-p', `${file}.json`), '')
  await answersAsTheReadmeSays(t, folder, 'app.js')
  t.equal(run(folder, process.execPath, 'consumer.cjs'), CONSUMER_OUTPUT)
}

t.test('from a tarball', async t => {
  const packed = scratchFolder(t)
  run(ROOT, 'npm', 'pack', '--pack-destination', packed)
  const tarball = join(packed, readdirSync(packed)[0])
  const compilers = { ts5: '5.9', ts6: '6', ts7: '7' }
  const folder = install(
    t,
    tarball,
    ...Object.entries(compilers).map(([name, version]) => `${name}@npm:typescript@${version}`),
  )
  const installed = join(folder, 'node_modules/fastify-auth-suite')

  t.test('publint and arethetypeswrong pass', async t => {
    t.match(run(ROOT, 'npx', 'publint', '--strict', tarball), /All good/)
    t.doesNotThrow(() => run(ROOT, 'npx', 'attw', tarball))
  })

  t.test('it holds the build, the manual and the licence, and no source maps', async t => {
    const held = new Set(run(packed, 'tar', '-tzf', tarball).match(/(?<=^package\/)[^/\n]+/gm))
    t.strictSame([...held].sort(), ['LICENSE', 'README.md', 'dist', 'docs', 'package.json'])
    const built = readdirSync(join(installed, 'dist'), { recursive: true })
    t.ok(built.includes('index.js'))
    t.strictSame(
      built.filter(name => name.endsWith('.map')),
      [],
    )
  })

  t.test('it brings no database driver, and no framework', async t => {
    t.strictSame(
      [
        'pg',
        'redis',
        'ioredis',
        'libsql',
        'better-sqlite3',
        'socket.io',
        '@trpc/server',
        'graphql',
        '@nestjs',
        'rxjs',
      ].filter(name => existsSync(join(folder, 'node_modules', name))),
      [],
    )
  })

  for (const [name, version] of Object.entries(compilers)) {
    t.test(`an app compiles under TypeScript ${version}, and runs through import and require`, t =>
      compilesAndRuns(t, folder, name),
    )
  }

  t.test("each adapter has its types and its framework's own errors, from ESM and from CommonJS", async t => {
    const frameworks = ['socket.io', '@trpc/server', 'graphql'].map(name => `${name}@${manifest.devDependencies[name]}`)
    const app = install(t, tarball, ...frameworks)
    for (const extension of ['mts', 'cts']) {
      writeFileSync(join(app, `adapters.${extension}`), readPage('test/package/adapters.txt'))
      const flags = ['--strict', '--skipLibCheck', '--target', 'es2023', '--module', 'nodenext', '--types', 'node']
      for (const compiler of Object.keys(compilers))
        run(app, process.execPath, join(folder, 'node_modules', compiler, 'bin/tsc'), ...flags, `adapters.${extension}`)
      t.equal(run(app, process.execPath, `adapters.${extension.replace('ts', 'js')}`), 'true\n401\n', extension)
    }
  })

  t.test('a new app that follows the page for NestJS works, with no package for GraphQL or sockets', async t => {
    const app = scratchFolder(t)
    writeFileSync(join(app, 'package.json'), '{}')
    run(app, 'sh', '-ec', blocksOf('docs/nest.md', 'sh')[0].replace(/path\/to\/\S+/, tarball))
    writeNestApp(app, /@nestjs\/(graphql|websockets)/)
    await followNestPage(t, app)
    t.notOk(['graphql', '@nestjs/websockets'].some(name => existsSync(join(app, 'node_modules', name))))
  })

  t.test('it compiles and runs under each way of resolving modules, as one copy', async t => {
    mkdirSync(join(folder, 'commonjs'))
    writeFileSync(join(folder, 'commonjs/package.json'), '{}')
    const source = readPage('test/package/consumer.txt')
      .replace("Fastify = require('fastify')", "Fastify from 'fastify'")
      .replace(/import (\w+) = require\((.*)\)/g, 'import * as $1 from $2')
    for (const [module, moduleResolution, place] of [
      ['commonjs', 'node10', 'commonjs'],
      ['node16', 'node16', 'commonjs'],
      ['node16', 'node16', '.'],
      ['esnext', 'bundler', '.'],
    ]) {
      writeFileSync(join(folder, place, 'resolved.ts'), source)
      const flags = [
        '--strict',
        '--esModuleInterop',
        '--target',
        'es2022',
        '--module',
        module,
        '--moduleResolution',
        moduleResolution,
      ]
      run(folder, process.execPath, 'node_modules/ts5/bin/tsc', ...flags, join(place, 'resolved.ts'))
      t.equal(
        run(folder, process.execPath, join(place, 'resolved.js')),
        CONSUMER_OUTPUT,
        `${moduleResolution} in ${place}`,
      )
    }
    const compare =
      "import('fastify-auth-suite').then(({ WebToken }) => console.log(WebToken === require('fastify-auth-suite').WebToken))"
    t.equal(run(folder, process.execPath, '--input-type=commonjs', '-e', compare), 'true\n')
  })

  t.test('Jest and Vitest each run a login test', async t => {
    const [config] = blocksOf('docs/deployment.md', 'json')
    const plugins = config.match(/@babel\/[\w-]+/g).map(name => `${name}@7`)
    const folder = install(t, tarball, 'jest@30', 'vitest@3', ...plugins)
    writeFileSync(join(folder, 'jest.config.json'), config)
    const body = readPage('test/package/login-test.txt')
    const names = [
      ['{ fastify }', 'fastify'],
      ['{ guard, session }', 'fastify-auth-suite'],
    ]
    writeFileSync(
      join(folder, 'jest.test.cjs'),
      names.map(([what, from]) => `const ${what} = require('${from}')\n`).join('') + body,
    )
    writeFileSync(
      join(folder, 'vite.test.js'),
      names.map(([what, from]) => `import ${what} from '${from}'\n`).join('') + body,
    )
    const reports = [
      run(folder, process.execPath, 'node_modules/jest/bin/jest.js', '--json', 'jest.test'),
      run(
        folder,
        process.execPath,
        'node_modules/vitest/vitest.mjs',
        'run',
        '--globals',
        '--reporter=json',
        'vite.test',
      ),
    ]
    t.match(
      reports.map(report => JSON.parse(report)),
      Array(2).fill({ success: true, numPassedTests: 1 }),
    )
  })

  // The project's own tests compile these with TypeScript 6.
  for (const name of ['ts5', 'ts7']) {
    t.test(`the type cases hold under TypeScript ${compilers[name]}`, async t => {
      const cases = readdirSync(join(ROOT, 'test/types')).filter(
        each => !each.includes('.') && (name !== 'ts5' || each !== 'since-6'),
      )
      for (const each of cases)
        t.equal(
          run(ROOT, process.execPath, join(folder, `node_modules/${name}/bin/tsc`), '-p', `test/types/${each}`),
          '',
          each,
        )
    })
  }

  t.test(
    'it runs on the oldest Node that it claims',
    { skip: !process.env.OLDEST_NODE && 'set OLDEST_NODE to a Node 20.19' },
    async t => {
      t.equal(run(folder, process.env.OLDEST_NODE, 'consumer.cjs'), CONSUMER_OUTPUT)
    },
  )

  t.test('bundled by esbuild, it runs with no node_modules', async t => {
    const empty = scratchFolder(t)
    const bundle = (entry, output, more) =>
      buildSync({
        entryPoints: [join(folder, entry)],
        outfile: join(empty, output),
        bundle: true,
        platform: 'node',
        ...more,
      })
    bundle('consumer.cts', 'consumer.cjs')
    t.match(run(empty, process.execPath, 'consumer.cjs'), /^MEMBER postgresStore/)
    // Fastify is CommonJS, and needs a `require` in an ES module bundle.
    bundle('app.ts', 'app.mjs', {
      format: 'esm',
      banner: { js: "const require = (await import('node:module')).createRequire(import.meta.url)" },
    })
    await answersAsTheReadmeSays(t, empty, 'app.mjs')
  })
})

t.test('from a git URL', async t => {
  await compilesAndRuns(t, install(t, `git+${pathToFileURL(ROOT)}`, 'typescript@6'), 'typescript')
})
