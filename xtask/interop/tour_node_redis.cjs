// node-redis tours the server over TLS as a restricted user.
// Usage: tour_node_redis.cjs PORT CERTIFICATES

const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const { WatchError, createClient } = require("redis");

/** @typedef {import("redis").RedisClientType} Client */

const [port, folder] = process.argv.slice(2);

/** @param {import("redis").RedisClientOptions} options @returns {Promise<Client>} */
function connect(options) {
  const [ca, cert, key] = ["authority.pem", "client.pem", "client.key"].map((name) =>
    readFileSync(`${folder}/${name}`),
  );
  const address = { host: "127.0.0.1", port: Number(port), reconnectStrategy: false };
  const socket = { ...address, connectTimeout: 60_000, tls: true, ca, cert, key };
  return createClient({ socket, username: "tourist", password: "secret", ...options }).connect();
}

/** @param {Client} redis @param {Client} other @returns {Promise<void>} */
async function tour(redis, other) {
  const large = "x".repeat(3_000_000);
  await redis.set("tour:text", large, { expiration: { type: "EX", value: 600 } });
  assert((await redis.get("tour:text")) === large);
  await redis.hSet("tour:hash", { a: "1" });
  assert.deepEqual({ ...(await redis.hGetAll("tour:hash")) }, { a: "1" });
  await redis.zAdd("tour:rank", { score: 2.5, value: "a" });
  assert.deepEqual(await redis.zRangeWithScores("tour:rank", 0, -1), [{ score: 2.5, value: "a" }]);
  const id = await redis.xAdd("tour:stream", "*", { a: "1" });
  assert.equal((await redis.xInfoStream("tour:stream"))["last-generated-id"], id);
  const popped = other.blPop("tour:list", 0);
  await redis.rPush("tour:list", "job");
  assert.deepEqual(await popped, { key: "tour:list", element: "job" });

  assert.deepEqual(await redis.multi().incr("tour:count").incr("tour:count").exec(), [1, 2]);
  await redis.watch("tour:count");
  await other.incr("tour:count");
  await assert.rejects(redis.multi().incr("tour:count").exec(), WatchError);
  const add = "return redis.call('INCRBY', KEYS[1], 7)";
  assert.equal(await redis.evalSha(await redis.scriptLoad(add), { keys: ["tour:count"] }), 10);

  const heard = [];
  await other.subscribe("tour:news", (message) => heard.push(message));
  await redis.publish("tour:news", "hello");
  await other.unsubscribe();
  assert.deepEqual(heard, ["hello"]);

  assert.equal((await redis.clientInfo()).user, "tourist");
  await assert.rejects(redis.get("private"), /NOPERM/);
  await assert.rejects(redis.flushAll(), /NOPERM/);

  const keys = [];
  for await (const page of redis.scanIterator({ MATCH: "tour:*", COUNT: 2 })) keys.push(...page);
  assert.equal(await redis.del(keys), 5);
}

/** @param {Client} reader @param {Client} writer @returns {Promise<void>} */
async function caching(reader, writer) {
  await writer.set("tour:cached", "old");
  for (let read = 0; read < 10; read++) assert.equal(await reader.get("tour:cached"), "old");
  assert.equal(reader.clientSideCache.stats().hitCount, 9);
  await writer.set("tour:cached", "new");
  while ((await reader.get("tour:cached")) !== "new") await sleep(10);
}

(async () => {
  for (const [visit, options] of [
    [tour, { RESP: 2 }],
    [tour, { RESP: 3 }],
    [caching, { RESP: 3, clientSideCache: {} }],
  ]) {
    const clients = [await connect(options), await connect(options)];
    await visit(...clients);
    await Promise.all(clients.map((client) => client.close()));
  }
})();
