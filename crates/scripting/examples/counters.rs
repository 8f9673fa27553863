//! Runs a rate limiter written for Redis against a host that is only a map of counters.

use std::collections::HashMap;

use ruddle_scripting::{Error, Host, Scripts, Writer};

const RATE_LIMITER: &[u8] = b"
    local used = redis.call('INCR', KEYS[1])
    if used > tonumber(ARGV[1]) then
        return redis.error_reply('LIMITED try again later')
    end
    return cjson.encode({left = ARGV[1] - used})
";

#[derive(Default)]
struct Counters(HashMap<Vec<u8>, i64>);

impl Host for Counters {
    fn call(&mut self, command: &[&[u8]], reply: &mut Writer) {
        match command {
            [name, key] if name.eq_ignore_ascii_case(b"incr") => {
                let counter = self.0.entry(key.to_vec()).or_default();
                *counter += 1;
                reply.integer(*counter);
            }
            _ => reply.error("ERR this host only knows INCR"),
        }
    }
}

fn main() -> Result<(), Error> {
    let (mut scripts, mut counters) = (Scripts::new(), Counters::default());
    for _ in 0..3 {
        let mut reply = Writer::default();
        match scripts.compile(RATE_LIMITER)?.run(
            &mut counters,
            &[b"visitor:7"],
            &[b"2"],
            &mut reply,
        ) {
            Ok(()) => println!("{}", reply.contiguous().escape_ascii()),
            Err(refusal) => println!("{refusal}"),
        }
    }
    Ok(())
}
