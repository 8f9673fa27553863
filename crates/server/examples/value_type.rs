//! A module that adds a value type: a growing series of numbers.
//!
//! The type says how large it is and how it is saved. Expiry, eviction, `COPY`, `DUMP`, snapshots, the
//! AOF and replication then work for it as for any other.

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Arc;

use ruddle_server::Server;
use ruddle_server::module::extension::{ExtensionType, ExtensionValue, Input, LoadError, Output};
use ruddle_server::module::{Command, CommandError, Host, Keys, Module, Value};

const BLOCK_LEN: usize = 256;

/// A clone shares the blocks, and a write copies only the one that it changes. So a save in the
/// background, which takes a clone, holds little memory and delays nobody for long.
#[derive(Clone, Default)]
struct Samples {
    blocks: Vec<Arc<[f64; BLOCK_LEN]>>,
    len: usize,
}

impl Samples {
    fn push(&mut self, sample: f64) {
        if self.len.is_multiple_of(BLOCK_LEN) {
            self.blocks.push(Arc::new([0.0; BLOCK_LEN]));
        }
        Arc::make_mut(&mut self.blocks[self.len / BLOCK_LEN])[self.len % BLOCK_LEN] = sample;
        self.len += 1;
    }

    fn get(&self, index: usize) -> f64 {
        self.blocks[index / BLOCK_LEN][index % BLOCK_LEN]
    }
}

impl ExtensionValue for Samples {
    const NAME: &'static str = "samples-t";

    fn heap_bytes(&self) -> usize {
        self.blocks.capacity() * size_of::<usize>()
            + self.blocks.len() * size_of::<[f64; BLOCK_LEN]>()
    }

    /// The cursor is the index of the next sample.
    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        if cursor == 0 {
            out.unsigned(self.len as u64);
        }
        for index in cursor as usize..self.len {
            out.double(self.get(index));
            if out.is_full() {
                return Some(index as u64 + 1);
            }
        }
        None
    }

    fn load(input: &mut dyn Input, _version: u16) -> Result<Self, LoadError> {
        let mut samples = Self::default();
        for _ in 0..input.unsigned()? {
            match input.double()? {
                sample if sample.is_finite() => samples.push(sample),
                _ => return Err(LoadError::new("a sample is not a finite number")),
            }
        }
        Ok(samples)
    }
}

pub(crate) struct SamplesModule;

static TYPES: [ExtensionType; 1] = [ExtensionType::of::<Samples>()];

static COMMANDS: [Command; 2] = [
    Command::updating("samples.add", -3, Keys::First)
        .described("key sample [sample ...]", "Adds samples and returns how many there are."),
    Command::reading("samples.sum", 2, Keys::First)
        .described("key", "Returns the sum of the samples, or null if there is no such key."),
];

impl Module for SamplesModule {
    fn name(&self) -> &'static str {
        "samples"
    }

    fn types(&self) -> &'static [ExtensionType] {
        &TYPES
    }

    fn commands(&self) -> &'static [Command] {
        &COMMANDS
    }

    fn run(&mut self, host: &mut Host, name: &str, args: &[&[u8]]) -> Result<Value, CommandError> {
        match name {
            "samples.add" => add(host, args[0], &args[1..]),
            _ => sum(host, args[0]),
        }
    }
}

/// Every argument is checked before the first change, so that an error changes nothing.
fn add(host: &mut Host, key: &[u8], numbers: &[&[u8]]) -> Result<Value, CommandError> {
    let parse =
        |text: &&[u8]| str::from_utf8(text).ok()?.parse().ok().filter(|n: &f64| n.is_finite());
    let new: Option<Vec<f64>> = numbers.iter().map(parse).collect();
    let new = new.ok_or_else(|| CommandError::new("ERR a sample must be a finite number"))?;
    host.update_or_create(key, Samples::default, |samples| {
        new.into_iter().for_each(|sample| samples.push(sample));
        Ok(Value::Integer(samples.len as i64))
    })
}

fn sum(host: &Host, key: &[u8]) -> Result<Value, CommandError> {
    let Some(samples) = host.read::<Samples>(key)? else { return Ok(Value::Null) };
    Ok(Value::Double((0..samples.len).map(|index| samples.get(index)).sum()))
}

fn main() -> Result<(), Box<dyn Error>> {
    let server = Server::builder().module(SamplesModule).start()?;
    let mut client = TcpStream::connect(server.address())?;
    client.write_all(b"SAMPLES.ADD latency 1.5 2 4\r\nCOPY latency old\r\nTYPE old\r\n")?;
    let replies: Vec<_> = BufReader::new(client).lines().take(3).collect::<Result<_, _>>()?;
    println!("{replies:?}");
    assert_eq!(replies, [":3", ":1", "+samples-t"]);
    Ok(())
}
