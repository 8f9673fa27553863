// Writes through ioredis's Sentinel client until a second server has taken a write.
// Usage: sentinel_client.cjs NAME SENTINEL_PORT...

const assert = require("node:assert");
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");

const KEY = "ioredis";

/**
 * @param {string} name
 * @param {number[]} ports
 * @returns {Promise<void>}
 */
async function main(name, ports) {
  const sentinels = ports.map((port) => ({ host: "127.0.0.1", port }));
  const reader = new Redis({ name, sentinels, role: "slave" });
  assert.strictEqual((await reader.role())[0], "slave");
  reader.disconnect();

  // Commands wait for the new primary, so none may fail.
  const primary = new Redis({ name, sentinels, failoverDetector: true, maxRetriesPerRequest: null });
  primary.on("error", () => {});
  /** @type {number[]} */
  const servers = [];
  while (new Set(servers).size < 2) {
    await primary.rpush(KEY, servers.length);
    servers.push(primary.stream.remotePort ?? servers[0]);
    await sleep(20);
  }

  assert.strictEqual(Number(await primary.lindex(KEY, -1)), servers.length - 1);
  console.log(`ioredis followed from port ${servers[0]} to ${servers.at(-1)}`);
  primary.disconnect();
}

main(process.argv[2], process.argv.slice(3).map(Number)).catch((error) => {
  console.error(error);
  process.exit(1);
});
