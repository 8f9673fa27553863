//! Requests and replies read the same whole as in pieces.

use ruddle_resp::{Protocol, ReplyError, ReplyReader, RequestLimits, RequestParser, Writer};

pub(crate) fn run(input: &[u8]) {
    let whole = input.len().max(1);
    for piece_bytes in [1, 7] {
        assert_eq!(requests(input, piece_bytes), requests(input, whole));
        assert_eq!(replies(input, piece_bytes), replies(input, whole));
    }
}

/// The requests that were whole, and the error that ended them.
fn requests(input: &[u8], piece_bytes: usize) -> (Vec<Vec<Vec<u8>>>, Option<String>) {
    let (mut parser, limits) = (RequestParser::new(), RequestLimits::new(1 << 20));
    let (mut buffer, mut start, mut requests) = (Vec::new(), 0, Vec::new());
    for piece in input.chunks(piece_bytes) {
        buffer.extend_from_slice(piece);
        while start < buffer.len() {
            let mut places = Vec::new();
            match parser.parse(&mut buffer, start, &limits, &mut places) {
                Ok(Some(end)) => start = end,
                Ok(None) => break,
                Err(error) => return (requests, Some(error.to_string())),
            }
            requests.push(places.into_iter().map(|place| buffer[place].to_vec()).collect());
        }
    }
    (requests, None)
}

/// The replies that were whole, written out again, and whether an error ended them.
fn replies(input: &[u8], piece_bytes: usize) -> (Vec<u8>, bool) {
    let (mut reader, mut writer) = (ReplyReader::new(), Writer::new(Protocol::Resp3));
    let mut read = |piece| {
        reader.feed(piece);
        while let Some(reply) = reader.read()? {
            writer.value(&reply);
        }
        Ok::<(), ReplyError>(())
    };
    let has_failed = input.chunks(piece_bytes).try_for_each(&mut read).is_err();
    (writer.contiguous().to_vec(), has_failed)
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$10\r\n0123456789\r\n*0\r\n*1\r\n$4\r\nPING\r\n",
        b"SET \"a\\x00\\n\" 'b\\'c'\r\n\r\nPING\n",
        b"+OK\r\n-ERR no\r\n:-1\r\n$-1\r\n*-1\r\n_\r\n,1.5\r\n#t\r\n(123\r\n=5\r\ntxt:a\r\n!3\r\nERR\r\n",
        b"|1\r\n+a\r\n+b\r\n%1\r\n~1\r\n:1\r\n>2\r\n+x\r\n*0\r\n",
    ])
}
