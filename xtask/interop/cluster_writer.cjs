// Writes through ioredis's cluster client until told to stop, then checks each acknowledged write.
//
// Usage: cluster_writer.cjs PORT FOLDER. It makes FOLDER/ioredis once it is writing, and stops when
// FOLDER/stop exists. Any error that the client does not handle by itself is a failure.

const assert = require("node:assert");
const fs = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const { Cluster } = require("ioredis");

const COUNTERS = 64;

/**
 * @param {number} port
 * @param {string} folder
 * @returns {Promise<void>}
 */
async function main(port, folder) {
  const client = new Cluster([{ host: "127.0.0.1", port }], { slotsRefreshTimeout: 30000 });
  await client.ping();
  let [written, longest, last] = [0, 0, performance.now()];
  while (!fs.existsSync(`${folder}/stop`)) {
    const [, count] = await Promise.all([
      client.set(`js:key:${written}`, written),
      client.incr(`js:counter:${written % COUNTERS}`),
    ]);
    assert.strictEqual(count, Math.floor(written / COUNTERS) + 1);
    written += 1;
    [longest, last] = [Math.max(longest, performance.now() - last), performance.now()];
    if (written === 1) fs.writeFileSync(`${folder}/ioredis`, "");
    await sleep(1);
  }
  const values = await Promise.all(Array.from({ length: written }, (_, n) => client.get(`js:key:${n}`)));
  values.forEach((value, n) => assert.strictEqual(value, String(n), `write ${n} is lost`));
  console.log(`ioredis: ${2 * written} writes, none lost; the longest wait was ${longest.toFixed(0)} ms`);
  client.disconnect();
}

main(Number(process.argv[2]), process.argv[3]).catch((error) => {
  console.error(error);
  process.exit(1);
});
