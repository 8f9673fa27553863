// BullMQ adds and runs jobs through ioredis's Sentinel client until the key `stop` exists.
// Usage: quorum_queue.cjs NAME MEMBER_PORT...

const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const { Queue, Worker } = require("bullmq");
const Redis = require("ioredis");

const PRODUCERS = 3;

/**
 * @param {string} name
 * @param {number[]} ports
 * @returns {Promise<void>}
 */
async function main(name, ports) {
  const sentinels = ports.map((port) => ({ host: "127.0.0.1", port }));
  const connection = { name, sentinels, maxRetriesPerRequest: null };
  const client = new Redis(connection);
  const queue = new Queue("jobs", { connection });
  // A job that was handed out in a lost reply counts as stalled, and is handed out again.
  const stalls = { lockDuration: 5000, stalledInterval: 1000, maxStalledCount: 1000 };
  const worker = new Worker("jobs", async (job) => job.data ** 2, { connection, concurrency: 8, ...stalls });
  for (const emitter of [client, queue, worker]) emitter.on("error", () => {});

  /** @type {Map<string, number>} The number in each job whose id has come back. */
  const acknowledged = new Map();
  let next = 1;
  const produce = async () => {
    while (!(await client.exists("stop").catch(() => 0))) {
      const number = next++;
      const job = await queue.add("square", number, { delay: number % 5 ? 0 : 100 }).catch(() => null);
      if (job) {
        assert(!acknowledged.has(job.id), `two jobs have the id ${job.id}`);
        acknowledged.set(job.id, number);
      }
      await sleep(40);
    }
  };
  await Promise.all(Array.from({ length: PRODUCERS }, produce));
  while (await queue.getJobCountByTypes("waiting", "active", "delayed")) await sleep(200);

  const results = new Map((await queue.getCompleted(0, -1)).map((job) => [job.id, job.returnvalue]));
  for (const [id, number] of acknowledged) assert.equal(results.get(id), number ** 2, `job ${id} is lost`);
  assert(acknowledged.size > 0);
  console.log(`BullMQ completed all ${acknowledged.size} acknowledged jobs`);
  await Promise.all([worker.close(), queue.close(), client.quit()]);
}

main(process.argv[2], process.argv.slice(3).map(Number)).catch((error) => {
  console.error(error);
  process.exit(1);
});
