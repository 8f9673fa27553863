// redis-om's repositories on hashes and JSON, with each kind of query. Usage: use_redis_om.cjs PORT
// It fails on Redis 8.8, whose error for dropping a missing index is not one that the library knows.

const assert = require("node:assert/strict");
const { createClient } = require("redis");
const { EntityId, Repository, Schema } = require("redis-om");

const ALBUMS = [
  { title: "Running wild", artist: "A-Side", year: 1984, live: true, genres: ["rock", "metal"], released: new Date("1984-05-01"), place: { longitude: 13.4, latitude: 52.52 } },
  { title: "The quiet room", artist: "Abacus", year: 1999, live: false, genres: ["jazz"], released: new Date("1999-02-01"), place: { longitude: 2.35, latitude: 48.86 } },
  { title: "Room to run", artist: "Zinc Bus", year: 2012, live: false, genres: ["rock", "pop"], released: new Date("2012-09-01"), place: { longitude: 13.41, latitude: 52.5 } },
];

/**
 * @param {ReturnType<typeof createClient>} client
 * @param {"HASH" | "JSON"} dataStructure
 * @returns {Promise<void>}
 */
async function exercise(client, dataStructure) {
  const fields = {
    title: { type: "text" },
    artist: { type: "string" },
    year: { type: "number", sortable: true },
    live: { type: "boolean" },
    genres: { type: "string[]" },
    released: { type: "date" },
    place: { type: "point" },
  };
  const albums = new Repository(new Schema(`album${dataStructure}`, fields, { dataStructure }), client);
  await albums.createIndex();
  await albums.createIndex();
  const saved = [];
  for (const album of ALBUMS) saved.push(await albums.save(album));
  assert.deepEqual(await albums.fetch(saved[0][EntityId]), saved[0]);

  /** @type {(field: string) => import("redis-om").WhereField<any>} */
  const where = (field) => albums.search().where(field);
  /** @type {(search: import("redis-om").Search<any>, years: number[]) => Promise<void>} */
  const finds = async (search, years) =>
    assert.deepEqual((await search.sortAscending("year").return.all()).map((it) => it.year), years);

  await finds(where("artist").equals("A-Side"), [1984]);
  await finds(where("artist").not.equals("Zinc Bus"), [1984, 1999]);
  await finds(where("artist").equals("Ab*"), [1999]);
  await finds(where("artist").equals("*us"), [1999, 2012]);
  await finds(where("year").between(1990, 2012).and("live").is.false(), [1999, 2012]);
  await finds(where("live").is.true().or("year").gt(2000), [1984, 2012]);
  await finds(where("genres").contains("rock"), [1984, 2012]);
  await finds(where("genres").containsOneOf("jazz", "pop"), [1999, 2012]);
  await finds(where("title").matches("run"), [1984, 2012]);
  await finds(where("title").matchesExactly("quiet room"), [1999]);
  await finds(where("title").matches("quiat", { fuzzyMatching: true }), [1999]);
  await finds(where("released").before(new Date("2000-01-01")), [1984, 1999]);
  await finds(where("place").inRadius((circle) => circle.origin(13.4, 52.5).radius(10).kilometers), [1984, 2012]);
  assert.equal(await where("year").gte(1999).return.count(), 2);
  assert.equal((await albums.search().return.max("year")).title, "Room to run");
  assert.deepEqual(await albums.search().sortDescending("year").return.pageOfIds(1, 1), [saved[1][EntityId]]);

  saved[0].year = 2020;
  await albums.save(saved[0]);
  await albums.remove(saved[1][EntityId]);
  await finds(albums.search(), [2012, 2020]);
  await albums.dropIndex();
  await albums.dropIndex();
}

/** @returns {Promise<void>} */
async function main() {
  const client = createClient({ url: `redis://127.0.0.1:${Number(process.argv[2])}` });
  await client.connect();
  await exercise(client, "HASH");
  await exercise(client, "JSON");
  await client.quit();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
