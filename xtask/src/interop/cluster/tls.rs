//! A cluster whose bus, replication and migrations use TLS. Redis 7.0 is the peer that is built with it.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use ruddle_harness::cluster::{self, id, is_primary, wait_for_agreement};
use ruddle_harness::{Peer, Port, Process, wait_until};

use super::{FLAGS, redis_cli};
use crate::interop::Ruddle;
use crate::tools;

/// Runs openssl in `folder`, and returns whether it succeeded.
fn openssl(folder: &Path, arguments: &str) -> Result<bool> {
    let mut command = Command::new(tools::debian("openssl", "openssl")?);
    command.current_dir(folder).args(arguments.split_whitespace()).stdin(Stdio::null());
    Ok(command.output()?.status.success())
}

pub(in crate::interop) fn run(ruddle: &Ruddle) -> Result<()> {
    let certificates = tempfile::tempdir()?;
    let folder = certificates.path();
    let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
    let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=critical,CA:FALSE";
    for (name, signer) in [("ca", ""), ("node", signed)] {
        let arguments =
            format!("{new} -subj /CN={name} -keyout {name}.key -out {name}.crt {signer}");
        ensure!(openssl(folder, &arguments)?, "openssl {arguments} failed");
    }
    let [ca, certificate, key] =
        ["ca.crt", "node.crt", "node.key"].map(|name| folder.join(name).display().to_string());

    let (redis, mut nodes, mut ports) = (Peer::Redis7.binary()?, Vec::new(), Vec::new());
    for binary in [&ruddle.binary, &ruddle.binary, &redis, &ruddle.binary] {
        let port = Port::reserve()?;
        let tls = format!(
            "--tls-port {} --tls-cluster yes --tls-replication yes --tls-auth-clients no \
             --tls-ca-cert-file {ca} --tls-cert-file {certificate} --tls-key-file {key}",
            port.address().port()
        );
        let flags: Vec<_> = FLAGS.iter().copied().chain(tls.split_whitespace()).collect();
        nodes.push(Process::start(binary, &flags)?);
        ports.push(port);
    }
    let secure = |arguments: String| redis_cli(&format!("--tls --cacert {ca} {arguments}"));
    let [first, second, third, fourth] = [0, 1, 2, 3].map(|index| ports[index].address());
    secure(format!("--cluster create {first} {second} {third} --cluster-yes"))?;
    let primary = id(&nodes[0]);
    secure(format!(
        "--cluster add-node {fourth} {first} --cluster-slave --cluster-master-id {primary}"
    ))?;
    wait_for_agreement(&nodes);

    // Each client is sent to the kind of port that it uses.
    let (plain, tls) =
        (nodes[1].client().run("GET a"), secure(format!("-p {} GET a", second.port()))?);
    assert_eq!(plain.text(), format!("MOVED 15495 {}", nodes[2].address()));
    assert_eq!(tls.trim(), format!("MOVED 15495 {third}"));

    // A key of the slots that the second node gives up first.
    let slot_of = |key: &String| nodes[0].client().ok(&format!("CLUSTER KEYSLOT {key}")).integer();
    let moved = (0..)
        .map(|number| format!("key:{number}"))
        .find(|key| (5461..5561).contains(&slot_of(key)));
    let moved = moved.expect("some key is in those slots");
    nodes[1].client().ok(&format!("SET {moved} kept"));
    let from = id(&nodes[1]);
    secure(format!(
        "--cluster reshard {first} --cluster-from {from} --cluster-to {primary} --cluster-slots 100 --cluster-yes"
    ))?;
    wait_for_agreement(&nodes);
    nodes[3].client().ok("CLUSTER FAILOVER");
    wait_until("the replica is promoted", || is_primary(&nodes[3]));
    assert_eq!(nodes[3].client().ok(&format!("GET {moved}")).text(), "kept");

    let handshake = format!("s_client -tls1_2 -CAfile ca.crt -connect {}", nodes[0].bus_address());
    ensure!(openssl(folder, &format!("{handshake} -cert node.crt -key node.key"))?);
    ensure!(!openssl(folder, &handshake)?, "the bus took a peer without a certificate");
    assert_eq!(cluster::info(&nodes[0], "cluster_state"), "ok");
    Ok(())
}
