//! `backend = "remote"`: a dataplane that is programmed over gRPC.
//!
//! A task connects again and again. Each time, it reports [`Event::Reset`] and is told everything
//! anew, so it keeps no copy of the FIB, and holds nothing back while the dataplane is away.

mod connection;
mod session;

use std::task::{Context, Poll, ready};

use sidway_fib::{Capabilities, Change, Dataplane, Event, Probe, bridging};
use sidway_linux::Punts;
use tokio::sync::mpsc;
use tonic::transport::Endpoint;

use connection::Connection;

/// A router that does not keep up slows the dataplane's stream down.
const EVENT_QUEUE: usize = 64;

enum Request {
    /// With the number of resets that its sender had seen.
    Program(u64, Order),
    Ask(Question),
    Stop {
        keep: bool,
    },
}

enum Order {
    Apply(Vec<Change>),
    Prune,
    Clear,
}

#[derive(Clone, Copy)]
enum Question {
    Counters,
    Trace(Probe),
    Frame(bridging::Probe),
}

pub struct Remote {
    requests: mpsc::UnboundedSender<Request>,
    events: mpsc::Receiver<Event>,
    resets: u64,
    capabilities: Capabilities,
}

impl Remote {
    /// The first event is [`Event::Connected`] or [`Event::Disconnected`]. `router` is the name by
    /// which the dataplane knows us after a restart. Needs a tokio runtime.
    pub fn start(endpoint: Endpoint, router: String) -> (Box<dyn Dataplane>, Punts) {
        let ((requests, inbox), (outbox, events)) =
            (mpsc::unbounded_channel(), mpsc::channel(EVENT_QUEUE));
        let (near, far) = Punts::pair();
        tokio::spawn(Connection::new(inbox, outbox, far).run(endpoint, router));
        let capabilities = Capabilities::default();
        (Box::new(Self { requests, events, resets: 0, capabilities }), near)
    }

    fn send(&self, request: Request) {
        // If the task is gone, `Event::Stopped` is on its way.
        let _gone = self.requests.send(request);
    }
}

impl Dataplane for Remote {
    /// The whole model, until a dataplane has said otherwise.
    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    fn submit(&mut self, changes: Vec<Change>) {
        self.send(Request::Program(self.resets, Order::Apply(changes)));
    }

    fn request_counters(&mut self) {
        self.send(Request::Ask(Question::Counters));
    }

    fn trace(&mut self, probe: Probe) {
        self.send(Request::Ask(Question::Trace(probe)));
    }

    fn trace_frame(&mut self, probe: bridging::Probe) -> bool {
        self.send(Request::Ask(Question::Frame(probe)));
        true
    }

    fn prune(&mut self) {
        self.send(Request::Program(self.resets, Order::Prune));
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<Event> {
        let ended = || Event::Stopped(Some("its task has ended".to_owned()));
        let event = ready!(self.events.poll_recv(context)).unwrap_or_else(ended);
        match &event {
            Event::Reset => self.resets += 1,
            Event::Connected(connection) => self.capabilities = connection.capabilities.clone(),
            _ => {}
        }
        Poll::Ready(event)
    }

    fn stop(&mut self, keep: bool) {
        self.send(Request::Stop { keep });
    }
}
