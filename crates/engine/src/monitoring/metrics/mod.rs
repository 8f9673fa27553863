//! `metrics-port`: as much HTTP as a scraper and a health probe need.
//!
//! A connection carries one request, and is closed after the response. Its size, its time and the
//! number of connections are bounded, since nobody has to log in here.

mod exposition;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ruddle_replication::LinkState;

use crate::{Engine, Link, LinkEvent};

const MAX_REQUEST_BYTES: usize = 8 * 1024;
const MAX_REQUEST_TIME: Duration = Duration::from_secs(5);

/// With more than this many requests unfinished the oldest is dropped, so idlers cannot lock a probe out.
const MAX_UNFINISHED: usize = 16;

struct Unfinished {
    head: Vec<u8>,
    opened: Instant,
    is_local: bool,
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Scrapes(BTreeMap<Link, Unfinished>);

struct Response {
    status: &'static str,
    body: String,
}

impl Response {
    fn new(status: &'static str, text: &str) -> Self {
        Self { status, body: format!("{text}\n") }
    }
}

impl Engine {
    pub(crate) fn metrics_event(&mut self, link: Link, event: LinkEvent) {
        let scrapes = &mut self.monitoring.scrapes.0;
        match event {
            LinkEvent::Accepted { peer, .. } => {
                if scrapes.len() == MAX_UNFINISHED
                    && let Some((oldest, _)) = scrapes.pop_first()
                {
                    self.links.abort(oldest);
                }
                let is_local = peer.ip().to_canonical().is_loopback();
                scrapes.insert(
                    link,
                    Unfinished { head: Vec::new(), opened: Instant::now(), is_local },
                );
            }
            LinkEvent::Received(bytes) => self.read_scrape(link, &bytes),
            LinkEvent::Closed(_) => _ = scrapes.remove(&link),
            LinkEvent::Connected { .. } | LinkEvent::Written { .. } => {}
        }
    }

    pub(super) fn drop_slow_scrapes(&mut self) {
        let is_late =
            |_: &Link, scrape: &mut Unfinished| scrape.opened.elapsed() > MAX_REQUEST_TIME;
        for (link, _) in self.monitoring.scrapes.0.extract_if(.., is_late) {
            self.links.abort(link);
        }
    }

    fn read_scrape(&mut self, link: Link, bytes: &[u8]) {
        let Some(mut scrape) = self.monitoring.scrapes.0.remove(&link) else { return };
        let searched = scrape.head.len().saturating_sub(2);
        scrape.head.extend(bytes.iter().take(MAX_REQUEST_BYTES - scrape.head.len()));
        let response = if has_empty_line(&scrape.head[searched..]) {
            self.respond(&scrape)
        } else if scrape.head.len() == MAX_REQUEST_BYTES {
            Response::new("431 Request Header Fields Too Large", "the request is over 8 KB")
        } else {
            self.monitoring.scrapes.0.insert(link, scrape);
            return;
        };
        let head = format!(
            "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
             Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
            response.status,
            response.body.len()
        );
        self.links.send(link, head.as_bytes());
        if !scrape.head.starts_with(b"HEAD ") {
            self.links.send(link, response.body.as_bytes());
        }
        self.links.close(link);
    }

    fn respond(&self, scrape: &Unfinished) -> Response {
        let line = scrape.head.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let argv: Vec<_> = line.trim_ascii_end().split(|&byte| byte == b' ').collect();
        let [method, target, b"HTTP/1.0" | b"HTTP/1.1"] = argv[..] else {
            return Response::new("400 Bad Request", "this port speaks HTTP/1.1");
        };
        if !matches!(method, b"GET" | b"HEAD") {
            return Response::new("405 Method Not Allowed", "use GET");
        }
        if !scrape.is_local && self.refuses_other_hosts() {
            return Response::new("403 Forbidden", "protected mode: only loopback is served");
        }
        match target.split(|&byte| byte == b'?').next().unwrap_or_default() {
            b"/metrics" => Response { status: "200 OK", body: exposition::text(self) },
            b"/health" => Response::new("200 OK", "ok"),
            b"/ready" => match self.why_not_ready() {
                None => Response::new("200 OK", "ok"),
                Some(cause) => Response::new("503 Service Unavailable", cause),
            },
            b"/leader" if self.is_leader() => Response::new("200 OK", "ok"),
            b"/leader" if self.is_follower() => {
                Response::new("503 Service Unavailable", "this member does not lead")
            }
            _ => Response::new("404 Not Found", "try /metrics, /health or /ready"),
        }
    }

    fn why_not_ready(&self) -> Option<&'static str> {
        let link = self.replication.link_state();
        [
            (self.is_loading(), "the data is being loaded"),
            (
                self.replication.primary_lost_data(),
                "the primary has lost data that this replica has",
            ),
            (self.replication.has_diverged(), "this replica has dropped commands of its primary"),
            (
                self.replication.is_waiting_for_disk(),
                "this replica cannot save its primary's writes",
            ),
            (self.replication.is_yielding(), "a replica that has more data is taking over"),
            (link.is_some_and(|it| it != LinkState::Up), "the link to the primary is down"),
            (self.is_cut_off_from_quorum(), "this member has no leader, or not yet its data"),
            (self.scripting.is_busy(), "a script has the server busy"),
        ]
        .into_iter()
        .find_map(|(holds, cause)| holds.then_some(cause))
    }
}

fn has_empty_line(bytes: &[u8]) -> bool {
    bytes.windows(2).any(|it| it == b"\n\n") || bytes.windows(3).any(|it| it == b"\n\r\n")
}
