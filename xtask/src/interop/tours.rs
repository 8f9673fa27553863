//! Client libraries on a tour of the data types, transactions, scripts and messages, in both
//! protocols, over TLS with a client certificate, as a restricted user, and with their own caches.

use std::process::Command;

use anyhow::Result;
use ruddle_harness::{Certificates, Peer, Port};

use super::{Ruddle, script};
use crate::tools;

const CREATE_USER: &str = "ACL SETUSER tourist on >secret ~tour:* &tour:* +@all -@dangerous +info";

pub(super) fn redis_py(ruddle: &Ruddle) -> Result<()> {
    tour(ruddle, || script::command("tour_redis_py.py"))
}

pub(super) fn ioredis(ruddle: &Ruddle) -> Result<()> {
    tour(ruddle, || script::command("tour_ioredis.cjs"))
}

pub(super) fn node_redis(ruddle: &Ruddle) -> Result<()> {
    tour(ruddle, || script::command("tour_node_redis.cjs"))
}

pub(super) fn redis_crate(ruddle: &Ruddle) -> Result<()> {
    let target = Peer::folder().join("tour-rust");
    let mut cargo = ruddle_harness::cargo();
    cargo.current_dir(script::folder().join("tour-rust"));
    tools::run(cargo.args(["build", "--quiet", "--locked", "--target-dir"]).arg(&target))?;
    tour(ruddle, || Ok(Command::new(target.join("debug/tour-rust"))))
}

fn tour(ruddle: &Ruddle, client: impl Fn() -> Result<Command>) -> Result<()> {
    let certificates = Certificates::new()?;
    for threads in ["1", "4"] {
        let port = Port::reserve()?;
        let flags = certificates.flags(&port);
        let flags = flags.iter().map(String::as_str).chain(["--io-threads", threads]);
        let server = ruddle.start(&flags.collect::<Vec<_>>())?;
        let mut owner = server.client();
        owner.ok(CREATE_USER);
        owner.ok("ACL SETUSER default resetpass >owner");
        script::run(client()?.arg(port.address().port().to_string()).arg(certificates.folder()))?;
    }
    Ok(())
}
