//! An application that uses a server as a cache: it reads a key, and writes it if it was not there.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

/// The reads that are sent together. The writes for their misses follow them.
const BATCH: usize = 250;

/// Keys whose popularity falls with their rank, as `1 / rank^exponent`.
pub struct Zipf {
    cumulative: Vec<f64>,
    random: fastrand::Rng,
}

impl Zipf {
    /// The same arguments always give the same sequence of keys.
    pub fn new(keys: u64, exponent: f64) -> Self {
        let cumulative = (1..=keys).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-exponent);
            Some(*sum)
        });
        Self { cumulative: cumulative.collect(), random: fastrand::Rng::with_seed(keys) }
    }

    fn draw(&mut self) -> usize {
        let point = self.random.f64() * self.cumulative.last().unwrap_or(&0.0);
        self.cumulative.partition_point(|&sum| sum < point)
    }

    /// Makes `reads` reads of each server, and returns the share of them that each had a value for.
    /// The servers go in step, so that time passes alike for all.
    pub fn hit_rates(
        &mut self,
        servers: &[SocketAddr],
        reads: u64,
        value_bytes: usize,
    ) -> io::Result<Vec<f64>> {
        let connect = |&address: &SocketAddr| {
            let socket = TcpStream::connect(address)?;
            socket.set_nodelay(true).map(|()| (BufReader::new(socket), 0))
        };
        let mut caches = servers.iter().map(connect).collect::<io::Result<Vec<_>>>()?;
        let (value, batches) = ("x".repeat(value_bytes), reads.div_ceil(BATCH as u64));
        for _ in 0..batches {
            let keys: Vec<_> = (0..BATCH).map(|_| format!("key:{:012}", self.draw())).collect();
            for (connection, misses) in &mut caches {
                let missed = exchange(connection, &keys, |key| format!("GET {key}\r\n"))?;
                exchange(connection, &missed, |key| format!("SET {key} {value}\r\n"))?;
                *misses += missed.len();
            }
        }
        let hit_rate = |misses| 1.0 - misses as f64 / (batches as f64 * BATCH as f64);
        Ok(caches.into_iter().map(|(_, misses)| hit_rate(misses)).collect())
    }
}

/// Sends a request for each key, and returns the keys whose reply was null.
fn exchange<'k, K>(
    connection: &mut BufReader<TcpStream>,
    keys: &'k [K],
    request: impl Fn(&K) -> String,
) -> io::Result<Vec<&'k K>> {
    connection.get_mut().write_all(keys.iter().map(request).collect::<String>().as_bytes())?;
    let (mut line, mut missed) = (String::new(), Vec::new());
    for key in keys {
        line.clear();
        connection.read_line(&mut line)?;
        match line.as_bytes() {
            [b'$', b'-', ..] => missed.push(key),
            [b'$', ..] => _ = connection.skip_until(b'\n')?,
            [b'+', ..] => {}
            _ => return Err(io::Error::other(format!("the server replied {line:?}"))),
        }
    }
    Ok(missed)
}
