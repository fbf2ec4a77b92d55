// Installs pg-boss if need be, and uses each feature that rests on a constraint.
// The PG* variables name the database. An argument keeps one run's names from the next's.
'use strict'
const assert = require('node:assert/strict')
const PgBoss = require('pg-boss')

const named = (name) => `${name}-${process.argv[2]}`

// Four workers take turns at one queue, and each job must reach exactly one.
async function deliversOnce (boss) {
  const queue = named('work')
  await boss.createQueue(queue)
  await boss.createQueue(queue)
  const numbers = [...Array(200).keys()]
  const ids = await Promise.all(numbers.map((number) => boss.send(queue, { number })))
  assert.equal(await boss.send(queue, {}, { id: ids[0] }), null, 'the primary key refuses an id')

  const done = []
  await Promise.all([1, 2, 3, 4].map(async () => {
    for (let job; ([job] = await boss.fetch(queue)).length > 0;) {
      done.push(job.data.number)
      await boss.complete(queue, job.id)
    }
  }))
  assert.deepEqual(done.sort((a, b) => a - b), numbers)
  assert.equal((await boss.getJobById(queue, ids[7])).state, 'completed')
}

// Partial unique indexes on the partitions, met by ON CONFLICT through the parent.
async function keepsPolicies (boss) {
  for (const [policy, options] of [['short', {}], ['stately', {}], ['standard', { singletonHours: 12 }]]) {
    const queue = named(policy)
    await boss.createQueue(queue, { policy })
    const ids = await Promise.all([1, 2, 3, 4].map(() => boss.send(queue, {}, options)))
    assert.equal(ids.filter(Boolean).length, 1, `${policy} admits one job`)
  }
}

// A failure deletes the job and inserts it anew under the same key, in one statement.
async function retries (boss) {
  const [queue, deadLetter] = [named('failing'), named('dead')]
  await boss.createQueue(deadLetter)
  await boss.createQueue(queue, { retryLimit: 1, deadLetter })
  const id = await boss.send(queue, { hopeless: true })
  for (const state of ['retry', 'failed']) {
    assert.equal((await boss.fetch(queue))[0].id, id)
    await boss.fail(queue, id)
    assert.equal((await boss.getJobById(queue, id)).state, state)
  }
  assert.deepEqual((await boss.fetch(deadLetter))[0].data, { hopeless: true })
}

async function keepsForeignKeys (boss) {
  const queue = named('brief')
  await assert.rejects(boss.createQueue(queue, { deadLetter: 'absent' }), { code: '23503' })
  await boss.createQueue(queue)
  await boss.schedule(queue, '0 0 1 1 *')
  await boss.schedule(queue, '0 0 2 1 *')
  await boss.subscribe(named('event'), queue)
  assert.deepEqual((await boss.getSchedules()).map((schedule) => schedule.cron), ['0 0 2 1 *'])
  await boss.deleteQueue(queue)
  assert.deepEqual(await boss.getSchedules(), [], 'the delete cascades')
}

async function main () {
  const boss = await new PgBoss({}).start()
  await deliversOnce(boss)
  await keepsPolicies(boss)
  await retries(boss)
  await keepsForeignKeys(boss)
  await boss.maintain()
  await boss.stop()
}

main()
