//! The `redis` crate tours the server over TLS as a restricted user.
//! Usage: `tour-rust PORT CERTIFICATES`

use std::collections::HashMap;
use std::time::Duration;
use std::{env, fs};

use redis::caching::CacheConfig;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, RedisResult, Script, TlsCertificates,
    TypedCommands,
};

fn client(protocol: &str) -> RedisResult<Client> {
    let [port, folder] = [1, 2].map(|at| env::args().nth(at).expect("two arguments"));
    let read = |name| fs::read(format!("{folder}/{name}"));
    let identity =
        ClientTlsConfig { client_cert: read("client.pem")?, client_key: read("client.key")? };
    Client::build_with_tls(
        format!("rediss://tourist:secret@127.0.0.1:{port}/?protocol={protocol}"),
        TlsCertificates { client_tls: Some(identity), root_cert: Some(read("authority.pem")?) },
    )
}

fn tour(client: &Client) -> RedisResult<()> {
    let (mut redis, mut other) = (client.get_connection()?, client.get_connection()?);
    let large = "x".repeat(3_000_000);
    redis.set_ex("tour:text", &large, 600)?;
    assert!(redis.get("tour:text")? == Some(large));
    redis.hset("tour:hash", "a", 1)?;
    assert_eq!(redis.hgetall("tour:hash")?, HashMap::from([("a".into(), "1".into())]));
    redis.zadd("tour:rank", "a", 2.5)?;
    assert_eq!(redis.zrange_withscores("tour:rank", 0, -1)?, [("a".into(), 2.5)]);
    assert_eq!(redis.blpop("tour:list", 0.01)?, None);

    let mut twice = redis::pipe();
    twice.atomic().incr("tour:count", 1).incr("tour:count", 1);
    assert_eq!(twice.query::<Option<(u8, u8)>>(&mut redis)?, Some((1, 2)));
    redis::cmd("WATCH").arg("tour:count").exec(&mut redis)?;
    other.incr("tour:count", 1)?;
    assert_eq!(twice.query::<Option<(u8, u8)>>(&mut redis)?, None);
    let add = Script::new("return redis.call('INCRBY', KEYS[1], 7)");
    assert_eq!(add.key("tour:count").invoke::<u8>(&mut redis)?, 10);

    let mut subscriber = other.as_pubsub();
    subscriber.subscribe("tour:news")?;
    redis.publish("tour:news", "hello")?;
    assert_eq!(subscriber.get_message()?.get_payload::<String>()?, "hello");

    assert_eq!(redis::cmd("ACL").arg("WHOAMI").query::<String>(&mut redis)?, "tourist");
    assert_eq!(redis.get("private").unwrap_err().code(), Some("NOPERM"));

    let keys: Vec<String> = redis.scan_match("tour:*")?.collect::<RedisResult<_>>()?;
    assert_eq!(redis.del(keys)?, 4);
    Ok(())
}

async fn caching(client: &Client) -> RedisResult<()> {
    let config = AsyncConnectionConfig::new()
        .set_cache_config(CacheConfig::new())
        .set_connection_timeout(None)
        .set_response_timeout(None);
    let mut reader = client.get_multiplexed_async_connection_with_config(&config).await?;
    let (mut writer, get) = (client.get_connection()?, redis::Cmd::get("tour:cached"));
    writer.set("tour:cached", "old")?;
    for _ in 0..10 {
        assert_eq!(get.query_async::<String>(&mut reader).await?, "old");
    }
    assert_eq!(reader.get_cache_statistics().map(|cache| cache.hit), Some(9));
    writer.set("tour:cached", "new")?;
    while get.query_async::<String>(&mut reader).await? != "new" {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> RedisResult<()> {
    tour(&client("resp2")?)?;
    tour(&client("resp3")?)?;
    caching(&client("resp3")?).await
}
