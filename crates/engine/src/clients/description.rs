//! A client as one line of text, in the form of `CLIENT LIST`.

use ruddle_resp::Protocol;

use super::stats::Pipelines;
use super::{Client, ClientFlags};
use crate::Engine;
use crate::pubsub::Topic;
use crate::tracking::Tracker;

impl Engine {
    pub(crate) fn describe_client(&self, client: &Client) -> Vec<u8> {
        let Client { peer, traffic, .. } = client;
        let seconds_since = |then: i64| (self.now() - then).max(0) / 1000;
        let text = String::from_utf8_lossy;
        let [sub, psub, ssub] = Topic::ALL.map(|topic| client.subscribed(topic).len());
        let transaction = client.transaction.as_deref();
        let output_bytes = self.output_bytes(client);
        let Pipelines { reads, requests } = traffic.pipelines;
        // Buffers are borrowed while they are in use, so those that Redis gives each client are empty.
        format!(
            "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={sub} psub={psub} ssub={ssub} \
             multi={} watch={} qbuf={} qbuf-free=0 argv-mem={} multi-mem={} rbs=0 rbp=0 obl=0 oll={} \
             omem={output_bytes} omem-shared={} tot-mem={} events={} cmd={} user={} redir={} resp={} lib-name={} lib-ver={} \
             io-thread={} tot-net-in={} tot-net-out={} tot-cmds={} read-events={reads} \
             avg-pipeline-len-sum={requests} avg-pipeline-len-cnt={reads}{}",
            client.id.number(),
            peer.address,
            peer.local_address,
            peer.fd,
            text(&client.name),
            seconds_since(client.created),
            seconds_since(client.last_active),
            flag_letters(client, self.tracking.of(client.id)),
            client.db,
            transaction.map_or(-1, |it| it.len() as i64),
            client.watched.len(),
            traffic.unparsed_bytes,
            client.blocked.as_ref().map_or(0, |it| it.request_bytes()),
            transaction.map_or(0, |it| it.heap_bytes()),
            u8::from(output_bytes > 0),
            client.shared_output_bytes(),
            client.heap_bytes(),
            if traffic.unsent_bytes > 0 { "rw" } else { "r" },
            client.last_command.map_or("NULL", |command| command.name),
            text(client.username()),
            self.tracking.redirect_of(client.id),
            if client.protocol() == Protocol::Resp2 { 2 } else { 3 },
            text(&client.library_name),
            text(&client.library_version),
            peer.io_thread,
            traffic.read_bytes,
            traffic.written_bytes,
            client.commands,
            if client.follows_redirects { " capa=r" } else { "" },
        )
        .into_bytes()
    }
}

pub(super) fn flag_letters(client: &Client, tracker: Option<&Tracker>) -> String {
    let letters = [
        ('O', client.flags.contains(ClientFlags::MONITOR)),
        ('S', client.flags.contains(ClientFlags::REPLICA)),
        ('M', client.flags.contains(ClientFlags::PRIMARY)),
        ('P', client.subscriptions.is_some()),
        ('x', client.transaction.is_some()),
        ('b', client.blocked.is_some()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|it| it.is_redirect_broken())),
        ('B', tracker.is_some_and(|it| it.is_broadcast())),
        ('d', client.flags.contains(ClientFlags::WATCH_BROKEN)),
        ('c', client.flags.contains(ClientFlags::CLOSING)),
        ('A', client.flags.contains(ClientFlags::KILLED)),
        ('U', client.peer.is_unix),
        ('r', client.flags.contains(ClientFlags::READONLY)),
        ('e', client.flags.contains(ClientFlags::NO_EVICT)),
        ('T', client.flags.contains(ClientFlags::NO_TOUCH)),
    ];
    let set: String =
        letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
    if set.is_empty() { "N".into() } else { set }
}
