// ioredis tours the server over TLS as a restricted user. Usage: tour_ioredis.cjs PORT CERTIFICATES

const assert = require("node:assert/strict");
const { once } = require("node:events");
const { readFileSync } = require("node:fs");
const Redis = require("ioredis");

const [port, folder] = process.argv.slice(2);

/** @param {2 | 3} protocol @returns {Redis} */
function connect(protocol) {
  const [ca, cert, key] = ["authority.pem", "client.pem", "client.key"].map((name) =>
    readFileSync(`${folder}/${name}`),
  );
  const login = { username: "tourist", password: "secret", tls: { ca, cert, key } };
  return new Redis(Number(port), "127.0.0.1", { ...login, protocol, retryStrategy: null });
}

/** @param {Redis} redis @param {Redis} other @returns {Promise<void>} */
async function tour(redis, other) {
  const large = Buffer.alloc(3_000_000, 0xff);
  await redis.set("tour:text", large, "EX", 600);
  assert(large.equals(await redis.getBuffer("tour:text")));
  await redis.hset("tour:hash", { a: "1" });
  assert.deepEqual(await redis.hgetall("tour:hash"), { a: "1" });
  await redis.zadd("tour:rank", 2.5, "a");
  assert.deepEqual(await redis.zrange("tour:rank", 0, -1, "WITHSCORES"), ["a", "2.5"]);
  const id = await redis.xadd("tour:stream", "*", "a", "1");
  assert.deepEqual(await redis.xrange("tour:stream", "-", "+"), [[id, ["a", "1"]]]);
  const popped = other.blpop("tour:list", 0);
  await redis.rpush("tour:list", "job");
  assert.deepEqual(await popped, ["tour:list", "job"]);

  const counted = await redis.multi().incr("tour:count").incr("tour:count").exec();
  assert.deepEqual(counted, [[null, 1], [null, 2]]);
  await redis.watch("tour:count");
  await other.incr("tour:count");
  assert.equal(await redis.multi().incr("tour:count").exec(), null);
  redis.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], 7)" });
  assert.deepEqual([await redis.add("tour:count"), await redis.add("tour:count")], [10, 17]);

  await other.subscribe("tour:news");
  const message = once(other, "message");
  await redis.publish("tour:news", "hello");
  assert.deepEqual(await message, ["tour:news", "hello"]);

  assert.equal(await redis.acl("WHOAMI"), "tourist");
  await assert.rejects(redis.get("private"), /NOPERM/);
  await assert.rejects(redis.flushall(), /NOPERM/);

  const keys = (await redis.scanStream({ match: "tour:*", count: 2 }).toArray()).flat();
  assert.equal(await redis.del(keys), 5);
}

(async () => {
  for (const protocol of [2, 3]) {
    const clients = [connect(protocol), connect(protocol)];
    await tour(...clients);
    assert.match(await clients[0].client("INFO"), new RegExp(`resp=${protocol} lib-name=ioredis`));
    await Promise.all(clients.map((client) => client.quit()));
  }
})();
