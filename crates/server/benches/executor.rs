//! The executor's ceiling. It prints the requests a second of each of several runs.
//!
//! There are no sockets. In each turn, eight batches hold one `GET` from each of 500 clients, as eight
//! I/O threads would hand them over, and each reply is copied into its thread's parcel. The engine is
//! called as `stages.rs` calls it. Left out are `net`'s notes on each connection, the locks of the
//! hand-over, and moving its bytes between the caches of two cores.

use std::hint::black_box;
use std::time::Instant;

use ruddle_config::Config;
use ruddle_engine::{ClientId, Clock, Request, Socketless};

const KEYS: usize = 1_000_000;
const KEY_BYTES: usize = 16;
const CLIENTS: usize = 500;
const IO_THREADS: usize = 8;
const TURNS: usize = 2000;
const RUNS: usize = 15;
/// Of `*2 $3 GET $16 key`, and of `$16 value`.
const REQUEST_BYTES: usize = 36;
const REPLY_BYTES: usize = 23;

fn key(number: usize) -> String {
    format!("key:{number:012}")
}

fn main() {
    let mut engine =
        Socketless::new(Config::default(), &Clock::system(), &[ruddle_commands::FAMILY]);
    let clients: Vec<_> = (0..CLIENTS).map(|_| engine.local_client()).collect();
    for number in 0..KEYS {
        engine.send(clients[0], &["SET", &key(number), &format!("val:{number:012}")]);
    }
    engine.outputs();
    let of_thread = |thread| clients.iter().copied().skip(thread).step_by(IO_THREADS).collect();
    let threads: Vec<Vec<_>> = (0..IO_THREADS).map(of_thread).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut parcel = Vec::new();
    for _ in 0..RUNS {
        let input: String = (0..TURNS * CLIENTS).map(|_| key(random.usize(..KEYS))).collect();
        let start = Instant::now();
        for keys in input.as_bytes().chunks(CLIENTS * KEY_BYTES) {
            turn(&mut engine, &threads, keys, &mut parcel);
            assert_eq!(parcel.len(), CLIENTS * REPLY_BYTES);
        }
        println!("{}", (TURNS * CLIENTS) as f64 / start.elapsed().as_secs_f64());
    }
}

fn turn(engine: &mut Socketless, threads: &[Vec<ClientId>], keys: &[u8], parcel: &mut Vec<u8>) {
    let mut keys = keys.chunks(KEY_BYTES);
    engine.begin_turn();
    for clients in threads {
        let batch: Vec<[&[u8]; 2]> =
            keys.by_ref().take(clients.len()).map(|it| [b"GET", it]).collect();
        let requests = clients.iter().zip(&batch).map(|(&client, argv)| Request::new(client, argv));
        for window in requests.collect::<Vec<_>>().chunks_mut(Request::WINDOW) {
            engine.prepare(window);
            for request in window.chunks(1) {
                let client = request[0].client();
                engine.input_read(client, REQUEST_BYTES, 1);
                engine.process_commands(request);
                black_box((engine.awaits_login(client), engine.has_output_limit(client)));
            }
        }
    }
    engine.before_sleep();
    engine.flush_aof();
    parcel.clear();
    while let Some((client, mut output)) = engine.next_output() {
        parcel.extend_from_slice(output.contiguous());
        output.clear();
        engine.buffers_changed(client, 0, 0);
        engine.recycle(output);
    }
    engine.end_turn();
}
