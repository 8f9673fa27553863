//! The socket calls of the hot path.

#![allow(unsafe_code)]

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;

use bytes::Buf;
use socket2::Socket;

/// Pieces in one vectored write. They are at least a few kilobytes each.
const PIECES_PER_WRITE: usize = 64;

/// An embedding program may not have set SIGPIPE aside.
#[cfg(not(target_vendor = "apple"))]
pub(crate) const SEND_FLAGS: libc::c_int = libc::MSG_NOSIGNAL;
/// Here socket2 sets `SO_NOSIGPIPE` on every socket instead.
#[cfg(target_vendor = "apple")]
pub(crate) const SEND_FLAGS: libc::c_int = 0;

/// Adds up to `limit` received bytes to `buffer`, without zeroing the room first.
#[inline]
pub(crate) fn receive(socket: &Socket, buffer: &mut Vec<u8>, limit: usize) -> io::Result<usize> {
    buffer.reserve(limit);
    let received = socket.recv(&mut buffer.spare_capacity_mut()[..limit])?;
    // SAFETY: `recv` has initialised the first `received` bytes of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + received) };
    Ok(received)
}

/// Returns the bytes received, at the start of `room`.
pub(crate) fn receive_into<'a>(
    socket: &Socket,
    room: &'a mut [MaybeUninit<u8>],
) -> io::Result<&'a [u8]> {
    let received = socket.recv(room)?;
    // SAFETY: `recv` has initialised that many bytes.
    Ok(unsafe { room[..received].assume_init_ref() })
}

/// Sends what one system call takes from the front of `output`.
#[inline]
pub(crate) fn send(socket: &Socket, output: &mut impl Buf) -> io::Result<()> {
    let sent = if output.chunk().len() == output.remaining() {
        socket.send_with_flags(output.chunk(), SEND_FLAGS)?
    } else {
        let mut pieces = [IoSlice::new(&[]); PIECES_PER_WRITE];
        let count = output.chunks_vectored(&mut pieces);
        socket.send_vectored_with_flags(&pieces[..count], SEND_FLAGS)?
    };
    output.advance(sent);
    Ok(())
}
