//! A session store with no server: a hash whose fields expire, and a set of the users seen.
//!
//! Run it with `cargo run -p ruddle-datatypes --example sessions`.

use ruddle_datatypes::hash::Expiry;
use ruddle_datatypes::{Hash, HashLimits, Set, SetLimits};

const SESSION_MS: i64 = 30_000;

fn main() {
    let (mut sessions, mut users) = (Hash::new(), Set::new());
    // The clock is the caller's: here, one login every 10 ms for a minute.
    for login in 0..6_000 {
        let now_ms = login * 10;
        let (token, user) = (format!("token:{login}"), (login % 700).to_string());
        let expiry = Expiry::At(now_ms + SESSION_MS);
        sessions.insert_with(token.as_bytes(), user.as_bytes(), expiry, HashLimits::default());
        users.insert(user.as_bytes(), SetLimits::default());

        // A few at a time, so that no login waits for a long clean-up.
        sessions.remove_expired(now_ms, 8, |_token| {});

        if login % 1_000 == 100 {
            println!(
                "{now_ms:>6} ms: {} sessions in {} bytes ({}), {} users in {} bytes ({})",
                sessions.len(),
                sessions.heap_bytes(),
                sessions.encoding().name(),
                users.len(),
                users.heap_bytes(),
                users.encoding().name(),
            );
        }
    }
    assert!(!sessions.contains(b"token:0") && sessions.contains(b"token:5999"));
}
