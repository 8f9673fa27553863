use std::io::Write;
use std::os::unix::net::UnixStream;

use ruddle_ae::{Handler, Wait};
use ruddle_resp::RequestLimits;

use super::*;
use crate::Source;

const RUNNING: Standing =
    Standing { access: Access::Full, is_suspended: false, resumes_soon: false, may_throttle: true };

struct Rig(Connections);

impl Handler for Rig {
    fn on_file_event(&mut self, _: &mut EventLoop, event: FileEvent) {
        if let Source::Connection(index) = Source::of(event.token) {
            self.0.on_file_event(index, event);
        }
    }
}

impl Rig {
    fn turn_until<T>(
        &mut self,
        event_loop: &mut EventLoop,
        take: impl Fn(&mut Connections) -> Option<T>,
    ) -> T {
        let found = (0..1000).find_map(|_| {
            event_loop.turn(self, Wait::Never).unwrap();
            self.0.receive();
            take(&mut self.0)
        });
        found.expect("it happens within a few turns")
    }
}

/// The next batch that holds a request. A read that finds none leaves an empty one.
fn next_requests(connections: &mut Connections) -> Option<Rc<Batch>> {
    loop {
        let batch = connections.next_batch()?;
        if !batch.inputs.is_empty() {
            return Some(batch);
        }
        connections.retire(batch);
    }
}

#[test]
fn leaving_during_a_short_wait_is_told_before_the_held_requests_run() {
    let mut event_loop = EventLoop::new().unwrap();
    let limits = InputLimits { request: RequestLimits::default(), query_buffer_bytes: 1 << 20 };
    let mut rig = Rig(Connections::new(&event_loop, 0, limits).unwrap());
    let (mut client, socket) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    let id = rig.0.adopt(Transport::new(socket.into(), None), RUNNING);

    client.write_all(b"INCR done\r\nBLPOP jobs 0\r\n").unwrap();
    let batch = rig.turn_until(&mut event_loop, next_requests);
    let claim = rig.0.claim(&batch).unwrap();
    rig.0.finish(&batch, claim, 1, Standing { is_suspended: true, resumes_soon: true, ..RUNNING });
    rig.0.retire(batch);

    drop(client);
    let event = rig.turn_until(&mut event_loop, |connections| {
        let mut events = std::iter::from_fn(|| connections.next_event());
        events.find(|(_, event)| !matches!(event, ConnectionEvent::Resized))
    });
    assert!(matches!(event, (_, ConnectionEvent::Left)), "{event:?}");

    rig.0.set_standing(id, RUNNING);
    let batch = rig.turn_until(&mut event_loop, next_requests);
    batch.with_requests(|requests| assert_eq!(requests[0][0], b"BLPOP"));
}
