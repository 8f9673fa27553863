//! DUMP and RESTORE: a value as bytes, and back.

use ruddle_dispatch::integer;
use ruddle_keyspace::EntryRef;
use ruddle_persistence::rdb::payload::{self, Payload};

use crate::prelude::*;

impl Engine {
    pub(crate) fn payload_of(&self, entry: EntryRef<'_>) -> Result<Vec<u8>, Error> {
        payload::of_value(entry, self.rdb_dialect(), self.rdb_compression())
            .map_err(|error| Error::NotSaved(error.to_string()))
    }

    pub(crate) fn open_payload<'a>(&self, bytes: &'a [u8]) -> Result<Payload<'a>, Error> {
        let open =
            if self.persistence.skips_checksums { Payload::open_unverified } else { Payload::open };
        open(bytes).ok_or(Error::PayloadChecksum)
    }
}

command! {
    name: "dump", arity: 2, flags: [READONLY], acl: [KEYSPACE],
    keys: [at(1, RO | ACCESS)],
    tips: ["nondeterministic_output"],
    syntax: "key",
    summary: "Returns a key's value in the form that RESTORE takes.",
    run: dump,
}

fn dump(cx: &mut Engine, mut args: Args) -> Outcome {
    let payload = cx.db.find(args.key()?).map(|entry| cx.payload_of(entry)).transpose()?;
    cx.reply.bulk_or_null(payload);
    Ok(())
}

command! {
    name: "restore", arity: -4, flags: [WRITE, DENYOOM], acl: [KEYSPACE, DANGEROUS],
    keys: [at(1, OW | UPDATE)],
    syntax: "key milliseconds payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ count]",
    summary: "Makes a key from what DUMP returned.",
    run: restore,
}

command! {
    name: "restore-asking", arity: -4, flags: [WRITE, DENYOOM, ASKING], acl: [KEYSPACE, DANGEROUS],
    keys: [at(1, OW | UPDATE)],
    syntax: "key milliseconds payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ count]",
    summary: "RESTORE into a cluster slot that is being imported.",
    run: restore,
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl Options {
    fn read(mut args: Args) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some(option) = args.option() {
            match &*option {
                b"REPLACE" => options.replaces = true,
                b"ABSTTL" => options.is_absolute = true,
                b"IDLETIME" if options.frequency.is_none() => {
                    let seconds = u64::try_from(args.integer()?);
                    options.idle_seconds = Some(seconds.map_err(|_| Error::InvalidIdleTime)?);
                }
                b"FREQ" if options.idle_seconds.is_none() => {
                    let count = u8::try_from(args.integer()?);
                    options.frequency = Some(count.map_err(|_| Error::InvalidFrequency)?);
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }
}

fn restore(cx: &mut Engine, mut args: Args) -> Outcome {
    let (key, lifetime, payload) = (args.key()?, args.bytes()?, args.bytes()?);
    let options = Options::read(args)?;
    if cx.db.open(key).get().is_some() && !options.replaces {
        return Err(Error::KeyExists);
    }
    let deadline = match integer(lifetime)? {
        ..0 => return Err(Error::InvalidLifetime),
        0 => None,
        deadline if options.is_absolute => Some(deadline),
        millis => Some(cx.now().checked_add(millis).ok_or(Error::InvalidLifetime)?),
    };
    let payload = cx.open_payload(payload)?;
    cx.persistence.checked_payloads += 1;
    let entry = payload.entry(key, deadline, cx.rdb_limits()).map_err(|cause| {
        tracing::debug!("RESTORE refused a payload: {cause}");
        Error::BadPayload
    })?;

    if deadline.is_some_and(|it| it <= cx.now()) && !cx.is_replaying() && !cx.is_replica() {
        cx.db.discard(entry);
        if cx.db.remove(key) {
            let is_lazy = cx.config.memory.lazyfree_lazy_server_del;
            cx.effects.command(if is_lazy { "UNLINK" } else { "DEL" }).arg(key);
        }
    } else {
        cx.db.usage().restore(entry.view(), options.idle_seconds, options.frequency, cx.now());
        let needs_rewrite = cx.effects.is_on() && !payload.suits_older_replicas();
        let rewritten = needs_rewrite.then(|| cx.payload_of(entry.view()).ok()).flatten();
        cx.db.open(key).set_with_usage(entry, Event::Restore);
        let is_relative = deadline.is_some() && !options.is_absolute;
        if is_relative || rewritten.is_some() {
            let request = args.request();
            let mut effect = cx.effects.command(request[0]);
            effect
                .arg(key)
                .arg(deadline.unwrap_or(0))
                .arg(rewritten.as_deref().unwrap_or(request[3]));
            effect.args(&request[4..]).args(is_relative.then_some("ABSTTL"));
        }
    }
    cx.reply.ok();
    Ok(())
}
