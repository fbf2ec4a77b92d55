// Usage: node job_queues.js pg-boss | graphile-worker [BULK]
//
// Keeps a queue at a steady length: four workers each take a job, add a new one, and
// finish the old one. Prints an empty line for each. The libraries keep their own settings.
// BULK jobs are first added and finished a thousand at a time.
'use strict'

const WAITING = 100
const WORKERS = 4
const BATCH = 1000
const bulk = Number(process.argv[3] ?? 0)
const finished = (jobs) => process.stdout.write('\n'.repeat(jobs))
const times = (length, make) => Array.from({ length }, make)

// Its work() would sleep for two seconds after each job, so the workers fetch.
async function pgBoss () {
  const PgBoss = require('pg-boss')
  const boss = await new PgBoss({}).start()
  const add = (jobs) => boss.insert(times(jobs, (_, number) => ({ name: 'work', data: { number } })))
  await boss.createQueue('work')
  for (let done = 0; done < bulk; done += BATCH) {
    await add(BATCH)
    await boss.complete('work', (await boss.fetch('work', { batchSize: BATCH })).map((job) => job.id))
    finished(BATCH)
  }
  await add(WAITING - await boss.getQueueSize('work'))
  await Promise.all(times(WORKERS, async () => {
    for (;;) {
      const [job] = await boss.fetch('work')
      await boss.send('work', job.data)
      await boss.complete('work', job.id)
      finished(1)
    }
  }))
}

async function graphileWorker () {
  const { Logger, makeWorkerUtils, run } = require('graphile-worker')
  const options = { logger: new Logger(() => () => {}), concurrency: WORKERS }
  const utils = await makeWorkerUtils(options)
  const ids = async (sql, ...values) =>
    (await utils.withPgClient((client) => client.query(sql, values))).rows.map((job) => job.id)
  const add = (jobs) => ids(`SELECT (graphile_worker.add_job('work', json_build_object('number', i))).id
                             FROM generate_series(1, $1) i`, jobs)
  for (let done = 0; done < bulk; done += BATCH) {
    await utils.completeJobs(await add(BATCH))
    finished(BATCH)
  }
  await add(WAITING - (await ids('SELECT id FROM graphile_worker.jobs')).length)
  await utils.release()
  const runner = await run({ ...options, taskList: { work: (payload, helpers) => helpers.addJob('work', payload) } })
  runner.events.on('job:complete', () => finished(1))
}

({ 'pg-boss': pgBoss, 'graphile-worker': graphileWorker })[process.argv[2]]()
