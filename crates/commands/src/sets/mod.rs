//! Sets.

mod algebra;
mod members;
mod random;

use ruddle_datatypes::Set;
use ruddle_dispatch::prelude::*;
use ruddle_resp::Writer;

/// What a missing key stands for.
static EMPTY: Set = Set::new();

fn reply_members(reply: &mut Writer, set: &Set) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.element(member));
}

/// Frees a set that no key holds, in the background if that would take long.
fn discard(cx: &mut Context, set: Set) {
    const LARGE_BYTES: usize = 64 * 1024;
    if set.heap_bytes() >= LARGE_BYTES {
        cx.db.free_later(set);
    }
}
