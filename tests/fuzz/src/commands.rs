//! Sequences of commands, and `RESTORE` payloads.

use std::fs;
use std::time::Duration;

use ruddle_engine::Action;
use ruddle_harness::transcript::Transcript;
use ruddle_resp::{Value, split_args};

use crate::rig::{Rig, is_error};

/// Leaves out what touches files or other hosts, or may rightly run for ever.
const RULES: &str = "-@admin -@dangerous -@scripting +sort +sort_ro +keys +restore +flushall +flushdb +swapdb +info";

/// One command a line. A line `@` changes to the other of two clients, and `~` lets time pass.
pub(crate) fn sequence(input: &[u8]) {
    let mut rig = Rig::new();
    rig.say("ACL SETUSER owner on >secret ~* &* +@all");
    rig.say("AUTH owner secret");
    assert!(!is_error(&rig.say(&format!("ACL SETUSER default {RULES}"))));
    let mut clients = [(); 2].map(|()| rig.engine.local_client());
    for line in input.split(|&byte| byte == b'\n') {
        if line == b"@" || rig.engine.is_waiting(clients[0]) {
            clients.swap(0, 1);
        }
        if line == b"~" || rig.engine.is_waiting(clients[0]) {
            rig.clock.advance(Duration::from_secs(7));
            rig.engine.cron();
        } else if let Ok(words) = split_args(line)
            && !words.is_empty()
        {
            rig.send(clients[0], &words.iter().map(Vec::as_slice).collect::<Vec<_>>());
        }
        rig.engine.before_sleep();
        rig.drain();
        while let Some(action) = rig.engine.next_action() {
            if let Action::Close(gone) | Action::Kill(gone) = action {
                rig.engine.disconnect(gone);
                clients = clients.map(|id| if id == gone { rig.engine.local_client() } else { id });
            }
        }
    }
    clients.into_iter().for_each(|client| rig.engine.disconnect(client));
    for key in rig.strings("KEYS *") {
        survives_a_dump(&mut rig, &key);
    }
}

/// The requests of the transcripts, a few at a time.
pub(crate) fn sequence_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for path in Transcript::list().expect("the transcripts are there").into_values() {
        let text = fs::read_to_string(path).expect("a transcript is text");
        let requests = text.lines().filter_map(|line| line.strip_prefix("> "));
        let requests: Vec<_> = requests.map(without_modifiers).collect();
        seeds.extend(requests.chunks(20).map(|chunk| chunk.join("\n").into_bytes()));
    }
    seeds
}

fn without_modifiers(mut request: &str) -> &str {
    while let Some((_, rest)) = request.strip_prefix('@').and_then(|it| it.split_once(' ')) {
        request = rest;
    }
    request
}

/// Reads and changes a value of any type, so that damage which was let in shows.
const USES: &str = "\
OBJECT ENCODING k; MEMORY USAGE k; COPY k twin; GET k; PFCOUNT k; PFADD k x; APPEND k x; \
LRANGE k 0 -1; LINDEX k -2; LINSERT k AFTER a x; LREM k -1 b; LSET k 1 y; RPOP k 2; LTRIM k 1 -2; \
SMEMBERS k; SRANDMEMBER k -3; SADD k 5 x; SREM k a 1; SINTER k twin; SPOP k 2; \
HGETALL k; HRANDFIELD k -3 WITHVALUES; HPTTL k FIELDS 1 a; HINCRBY k a 1; HPERSIST k FIELDS 1 b; HDEL k a; \
ZRANGE k 0 -1 REV WITHSCORES; ZRANK k b; ZCOUNT k 1 3; ZADD k 2 x; ZUNION 2 k twin; ZPOPMAX k 2; \
ARINFO k FULL; ARLASTITEMS k 9; AROP k 0 99999 SUM; ARGREP k + - RE a|1; ARINSERT k x; ARDEL k 1; ARRING k 3 y; \
XINFO STREAM k FULL; XINFO GROUPS k; XREVRANGE k + -; XPENDING k group; XREADGROUP GROUP group r STREAMS k >; \
XREADGROUP GROUP group r CLAIM 0 STREAMS k >; XNACK k group SILENT IDS 2 1-1 2-0 FORCE; \
XADD k IDMP producer message * f v; XADD k IDMPAUTO other * f w; XIDMPRECORD k p m 1-1; XCFGSET k IDMP-MAXSIZE 1; \
XAUTOCLAIM k group r 0 0; XADD k * f v; XACK k group 1-1; XDEL k 2-0; XTRIM k MAXLEN 1; \
XGROUP DELCONSUMER k group reader";

/// A payload, whose checksum is not compared.
pub(crate) fn restore(input: &[u8]) {
    let mut rig = Rig::new();
    rig.say("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1");
    if !is_error(&rig.ask(&[b"RESTORE", b"k", b"0", input])) {
        survives_a_dump(&mut rig, b"k");
        USES.split(';').for_each(|line| _ = rig.say(line));
        survives_a_dump(&mut rig, b"k");
    }
}

pub(crate) fn restore_seeds() -> Vec<Vec<u8>> {
    let mut rig = Rig::new();
    rig.add_samples();
    let mut keys = rig.strings("KEYS *");
    keys.sort();
    keys.iter().flat_map(|key| rig.ask(&[b"DUMP", key]).as_bytes().map(Vec::from)).collect()
}

pub(crate) fn survives_a_dump(rig: &mut Rig, key: &[u8]) {
    const COPY: &[u8] = b"\xffrestored";
    rig.ask(&[b"PERSIST", key]);
    let payload = rig.ask(&[b"DUMP", key]);
    let Some(payload) = payload.as_bytes() else { return };
    let reply = rig.ask(&[b"RESTORE", COPY, b"0", payload, b"REPLACE"]);
    assert!(!is_error(&reply), "{}: {reply:?}", payload.escape_ascii());
    let [original, copy] = [key, COPY].map(|key| fingerprint(rig, key));
    assert_eq!(original, copy, "{}", payload.escape_ascii());
}

/// As in Redis, a score of -0 becomes 0 when its set becomes a listpack, and the digest shows that.
fn fingerprint(rig: &mut Rig, key: &[u8]) -> Vec<Value> {
    let Value::Array(mut words) = rig.ask(&[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]) else {
        return vec![rig.ask(&[b"DEBUG", b"DIGEST-VALUE", key])];
    };
    for score in words.iter_mut().skip(1).step_by(2).filter(|it| it.as_str() == Some("-0")) {
        *score = Value::Bulk(b"0".into());
    }
    words
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_seeds_have_each_form_of_a_stream_and_the_newer_commands() {
        let types: Vec<u8> = super::restore_seeds().iter().map(|payload| payload[0]).collect();
        assert!([21, 26, 27].iter().all(|stream| types.contains(stream)), "{types:?}");
        let requests = String::from_utf8(super::sequence_seeds().join(&b'\n')).unwrap();
        for word in "XNACK XCFGSET XIDMPRECORD IDMPAUTO CLAIM INCREX MSETEX DELEX DIGEST".split(' ')
        {
            assert!(requests.split_whitespace().any(|it| it == word), "{word}");
        }
    }
}
