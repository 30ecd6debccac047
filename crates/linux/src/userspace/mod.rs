//! `backend = "userspace"`: the engine on packet sockets.
//!
//! Changes pass through two stages, in order. The [`host`] task does what concerns the kernel: it
//! finds the interfaces, gives the host stack its addresses and routes, and keeps that stack away
//! from the engine's traffic. The [`forwarder`] thread owns the engine and moves the frames. It
//! applies changes between batches of frames, so no packet ever takes a lock.

mod filters;
mod forwarder;
mod host;
mod ports;
mod routes;
mod stack;

use std::io;
use std::task::{Context, Poll};

use sidway_fib::{Capabilities, Change, Dataplane, Event, TableId};
use socket2::{Domain, Socket};
use tokio::sync::{mpsc, oneshot};

enum Request {
    Apply(Vec<Change>),
    Counters,
    Socket { table: TableId, domain: Domain, reply: oneshot::Sender<io::Result<Socket>> },
    Stop,
}

pub struct Userspace {
    requests: mpsc::UnboundedSender<Request>,
    events: mpsc::UnboundedReceiver<Event>,
}

/// Makes TCP sockets whose packets travel in a VRF.
#[derive(Clone)]
pub struct VrfSockets(mpsc::UnboundedSender<Request>);

impl Userspace {
    /// Touches nothing on the host until it is given an interface. Needs a tokio runtime.
    pub fn start(seed: u64) -> io::Result<Self> {
        let ((requests, inbox), (outbox, events)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let forwarder = forwarder::spawn(seed, outbox.clone())?;
        let host = host::Host::new(forwarder, outbox.clone())?;
        tokio::spawn(async move {
            let failure =
                host.run(inbox).await.err().map(|error| format!("netlink failed: {error}"));
            let _unheard = outbox.send(Event::Stopped(failure));
        });
        Ok(Self { requests, events })
    }

    pub fn vrf_sockets(&self) -> VrfSockets {
        VrfSockets(self.requests.clone())
    }

    fn send(&self, request: Request) {
        // If the task is gone, `Event::Stopped` is on its way.
        let _gone = self.requests.send(request);
    }
}

impl Dataplane for Userspace {
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    fn submit(&mut self, changes: Vec<Change>) {
        self.send(Request::Apply(changes));
    }

    fn request_counters(&mut self) {
        self.send(Request::Counters);
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<Event> {
        let ended = || Event::Stopped(Some("its tasks have ended".to_owned()));
        self.events.poll_recv(context).map(|event| event.unwrap_or_else(ended))
    }

    fn stop(&mut self) {
        self.send(Request::Stop);
    }
}

impl VrfSockets {
    pub async fn tcp(&self, table: TableId, domain: Domain) -> io::Result<Socket> {
        let (reply, socket) = oneshot::channel();
        let _gone = self.0.send(Request::Socket { table, domain, reply });
        socket.await.map_err(|_| io::Error::other("the dataplane has stopped"))?
    }
}
