// Runs graphile-worker's migrations, and uses each feature that rests on a constraint.
// The PG* variables name the database. An argument keeps one run's names from the next's.
'use strict'
const assert = require('node:assert/strict')
const { Logger, makeWorkerUtils, runOnce } = require('graphile-worker')

const options = { logger: new Logger(() => () => {}), concurrency: 4 }
const named = (name) => `${name}-${process.argv[2]}`

// Works until no job is left, and returns the payloads in the order of their arrival.
async function drain (task, work = () => {}) {
  const payloads = []
  await runOnce({ ...options, taskList: { [task]: (payload) => { payloads.push(payload); work() } } })
  return payloads
}

async function deliversOnce (utils) {
  const numbers = [...Array(200).keys()]
  await Promise.all(numbers.map((number) => utils.addJob('count', number)))
  assert.deepEqual((await drain('count')).sort((a, b) => a - b), numbers)
}

// The names of queues and tasks are unique constraints, met by ON CONFLICT.
async function keepsOrder (utils) {
  const numbers = [...Array(20).keys()]
  for (const number of numbers) {
    await utils.addJob('serial', number, { queueName: named('lane'), priority: -number })
  }
  assert.deepEqual(await drain('serial'), numbers.reverse())
}

// So is a job's key.
async function replacesByKey (utils) {
  const jobKey = named('key')
  const jobs = await Promise.all([1, 2, 3, 4].map((number) => utils.addJob('keyed', number, { jobKey })))
  assert.equal(new Set(jobs.map((job) => job.id)).size, 1)
  await utils.addJob('keyed', 5, { jobKey })
  await utils.addJob('keyed', 6, { jobKey, jobKeyMode: 'unsafe_dedupe' })
  assert.deepEqual(await drain('keyed'), [5])
}

async function retries (utils) {
  const { id } = await utils.addJob('flaky', 1)
  assert.deepEqual(await drain('flaky', () => { throw new Error('not yet') }), [1])
  const [job] = await utils.rescheduleJobs([id], { runAt: new Date(0) })
  assert.equal(job.attempts, 1)
  assert.deepEqual(await drain('flaky'), [1])
}

async function main () {
  const utils = await makeWorkerUtils(options)
  await utils.migrate()
  await deliversOnce(utils)
  await keepsOrder(utils)
  await replacesByKey(utils)
  await retries(utils)
  await utils.cleanup({ tasks: ['GC_JOB_QUEUES'] })
  await utils.release()
}

main()
