//! Cutting a stream of commands from another server into requests: a primary's, or a slot migration's.

use std::ops::Range;

use ruddle_resp::{LargeArguments, RequestLimits, RequestParser};

/// The stream from the first command that is not applied.
#[derive(Default)]
pub(crate) struct Inbox {
    pub(crate) bytes: Vec<u8>,
    pub(crate) large: LargeArguments,
    /// A large argument could not be allocated, so the stream has a gap.
    pub(crate) is_out_of_memory: bool,
    /// The end of the commands that are queued in an unfinished transaction.
    pub(crate) queued: usize,
    parser: RequestParser,
    pub(crate) has_news: bool,
}

/// Where the whole requests of an inbox are.
#[derive(Default)]
pub(crate) struct Parsed {
    pub(crate) argv: Vec<Range<usize>>,
    /// For each request, its range of `argv` and the byte after it.
    pub(crate) requests: Vec<(Range<usize>, usize)>,
    pub(crate) fault: Option<String>,
}

impl Inbox {
    pub(crate) fn parse(&mut self) -> Parsed {
        // What another server has accepted, this one must, whatever our own limit.
        const LIMITS: RequestLimits = RequestLimits::new(usize::MAX);
        let (mut parsed, mut at) = (Parsed::default(), self.queued);
        while let Some(&first) = self.bytes.get(at) {
            if !matches!(first, b'*' | b'\n') {
                parsed.fault = Some(format!("a command starts with '{}'", first.escape_ascii()));
                break;
            }
            let before = parsed.argv.len();
            match self.parser.parse(&mut self.bytes, at, &LIMITS, &mut parsed.argv) {
                Ok(Some(end)) => at = end,
                stopped => {
                    parsed.fault = stopped.err().map(|error| error.to_string());
                    break;
                }
            }
            if parsed.argv.len() > before {
                parsed.requests.push((before..parsed.argv.len(), at));
            }
        }
        self.queued = at;
        if parsed.fault.is_none() {
            self.is_out_of_memory |= self.large.detach(&self.parser, &mut self.bytes, at).is_err();
        }
        parsed
    }

    pub(crate) fn argv(&self, parsed: &Parsed) -> Vec<&[u8]> {
        let mut argv: Vec<_> = parsed.argv.iter().map(|at| &self.bytes[at.clone()]).collect();
        for (place, argument) in self.large.whole() {
            if let Ok(index) = parsed.argv.binary_search_by_key(place, |word| word.start) {
                argv[index] = argument;
            }
        }
        argv
    }

    /// Takes more bytes.
    pub(crate) fn add(&mut self, bytes: &[u8]) {
        match self.large.fill(bytes) {
            Ok(taken) => self.bytes.extend_from_slice(&bytes[taken..]),
            Err(_) => self.is_out_of_memory = true,
        }
        self.has_news = true;
    }

    /// Drops all that has been parsed.
    pub(crate) fn drain_parsed(&mut self) {
        let count = std::mem::take(&mut self.queued);
        self.large.drain_front(count);
        self.bytes.drain(..count);
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len() + self.large.received_bytes()
    }
}
