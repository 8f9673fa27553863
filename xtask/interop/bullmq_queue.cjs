// BullMQ runs jobs with delays, retries, priorities and a flow. Usage: bullmq_queue.cjs PORT

const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");

const JOBS = 10_000;
const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };

/** @param {number} length @returns {number[]} */
const range = (length) => Array.from({ length }, (_, index) => index);

/** @param {number} n @returns {import("bullmq").JobsOptions} */
const optionsOf = (n) => ({
  attempts: 3,
  backoff: { type: "fixed", delay: 20 },
  delay: n % 7 === 0 ? 200 : 0,
  priority: n % 5,
});

/** @returns {Promise<void>} */
async function manyJobs() {
  const queue = new Queue("squares", { connection });
  const runs = range(JOBS).fill(0);
  /** @param {import("bullmq").Job<number>} job @returns {Promise<number>} */
  const square = async (job) => {
    // Not `processedOn`, which is when the worker asked for a job. Another connection can overtake that.
    assert(Date.now() >= job.timestamp + job.opts.delay, "a delayed job ran early");
    if (job.data % 20 === 0 && job.attemptsMade === 0) throw new Error("the first attempt fails");
    runs[job.data] += 1;
    return job.data ** 2;
  };
  const settings = { connection, concurrency: 20, lockDuration: 300_000 };
  const workers = range(2).map(() => new Worker("squares", square, settings));
  for (let first = 0; first < JOBS; first += 500) {
    const numbers = range(500).map((offset) => first + offset);
    await queue.addBulk(numbers.map((n) => ({ name: "square", data: n, opts: optionsOf(n) })));
  }
  while ((await queue.getJobCountByTypes("completed", "failed")) < JOBS) await sleep(200);
  assert.equal((await queue.getWorkers()).length, workers.length);
  await Promise.all(workers.map((worker) => worker.close()));

  const { completed, ...others } = await queue.getJobCounts();
  assert.equal(completed, JOBS);
  assert(Object.values(others).every((count) => count === 0), JSON.stringify(others));
  assert(runs.every((count) => count === 1), "a job was lost or doubled");
  for (const job of await queue.getCompleted(0, -1)) {
    assert.equal(job.returnvalue, job.data ** 2);
    assert.equal(job.attemptsMade, job.data % 20 === 0 ? 2 : 1, job.failedReason);
  }
  await queue.close();
}

/** @returns {Promise<void>} */
async function priorities() {
  const queue = new Queue("ordered", { connection });
  const given = range(100).map((n) => ((n * 37) % 100) + 1);
  await queue.addBulk(given.map((priority) => ({ name: "note", data: {}, opts: { priority } })));
  /** @type {number[]} */
  const seen = [];
  const worker = new Worker("ordered", async (job) => seen.push(job.opts.priority), { connection });
  while (seen.length < given.length) await sleep(20);
  assert.deepEqual(seen, given.toSorted((a, b) => a - b));
  await Promise.all([worker.close(), queue.close()]);
}

/** @returns {Promise<void>} */
async function flow() {
  /** @param {number} depth @returns {import("bullmq").FlowJob} */
  const tree = (depth) => ({
    name: "count",
    queueName: "tree",
    children: depth > 0 ? range(4).map(() => tree(depth - 1)) : undefined,
  });
  /** @param {import("bullmq").Job} job @returns {Promise<number>} */
  const count = async (job) =>
    Object.values(await job.getChildrenValues()).reduce((sum, nodes) => sum + nodes, 1);

  const events = new QueueEvents("tree", { connection, lastEventId: "0-0" });
  const producer = new FlowProducer({ connection });
  const root = await producer.add(tree(3));
  const worker = new Worker("tree", count, { connection, concurrency: 8 });
  assert.equal(await root.job.waitUntilFinished(events), 1 + 4 + 16 + 64);
  await Promise.all([worker.close(), producer.close(), events.close()]);
}

(async () => {
  await priorities();
  await flow();
  await manyJobs();
  console.log(`${JOBS} jobs and a flow of 85, each run once`);
})();
