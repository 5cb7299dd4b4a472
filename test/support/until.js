export async function until(condition, what = condition.toString()) {
  for (let turn = 0; turn < 1200; turn++) {
    if (await condition()) return
    await new Promise(resolve => setTimeout(resolve, 25))
  }
  throw new Error(`gave up waiting for ${what}`)
}
