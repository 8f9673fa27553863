//! Counting replies as they stream by, without keeping them.

use std::io;

/// What one connection is still owed.
#[derive(Default)]
pub(crate) struct Replies {
    /// Values not yet begun, at any depth.
    values: usize,
    /// The rest of a bulk string, with its line end.
    skip_bytes: usize,
    /// A line that the last read cut short.
    partial: Vec<u8>,
    pub(crate) nulls: u64,
}

impl Replies {
    pub(crate) fn expect(&mut self, replies: usize) {
        self.values += replies;
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.values == 0 && self.skip_bytes == 0
    }

    /// An error reply is a failure: it would be measured in place of the work.
    pub(crate) fn feed(&mut self, mut input: &[u8]) -> io::Result<()> {
        loop {
            let skipped = self.skip_bytes.min(input.len());
            self.skip_bytes -= skipped;
            input = &input[skipped..];
            let Some(end) = input.iter().position(|&byte| byte == b'\n') else {
                self.partial.extend(input);
                return Ok(());
            };
            if self.partial.is_empty() {
                self.line(&input[..end])?;
            } else {
                let mut line = std::mem::take(&mut self.partial);
                line.extend(&input[..end]);
                self.line(&line)?;
            }
            input = &input[end + 1..];
        }
    }

    #[inline]
    fn line(&mut self, line: &[u8]) -> io::Result<()> {
        let length = |digits: &[u8]| digits.iter().fold(0, |n, d| n * 10 + usize::from(d & 0xf));
        match line {
            _ if self.values == 0 => return Err(unexpected(line)),
            [b'+' | b':' | b',' | b'#', ..] => {}
            [b'$' | b'*', b'-', ..] | [b'_', ..] => self.nulls += 1,
            [b'$' | b'=', digits @ .., b'\r'] => self.skip_bytes = length(digits) + 2,
            [b'*' | b'~' | b'>', digits @ .., b'\r'] => self.values += length(digits),
            [b'%', digits @ .., b'\r'] => self.values += 2 * length(digits),
            _ => return Err(unexpected(line)),
        }
        self.values -= 1;
        Ok(())
    }
}

#[cold]
fn unexpected(line: &[u8]) -> io::Error {
    io::Error::other(format!("the server replied {}", line.trim_ascii_end().escape_ascii()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_complete_at_their_last_byte_however_they_are_cut() {
        let stream = b"+OK\r\n*3\r\n$-1\r\n*1\r\n:7\r\n$0\r\n\r\n$11\r\n-not\r\nerror\r\n";
        for size in 1..=stream.len() {
            let mut replies = Replies::default();
            replies.expect(3);
            for piece in stream.chunks(size) {
                assert!(!replies.is_complete());
                replies.feed(piece).unwrap();
            }
            assert!(replies.is_complete());
            assert_eq!(replies.nulls, 1);
        }
    }

    #[test]
    fn an_error_reply_fails_the_load() {
        let mut replies = Replies::default();
        replies.expect(1);
        let error = replies.feed(b"-OOM full\r\n").unwrap_err();
        assert_eq!(error.to_string(), "the server replied -OOM full");
    }
}
