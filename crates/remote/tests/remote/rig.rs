//! A backend that only records, and the two ends of a socket.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::future::poll_fn;
use std::rc::Rc;
use std::str::FromStr;
use std::task::{Context, Poll};
use std::time::Duration;

use sidway_fib::*;
use sidway_linux::Punts;
use sidway_remote::{Remote, Served};
use tempfile::TempDir;
use tokio::net::UnixListener;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::Routes;
use tonic::transport::{Endpoint as Address, Server};

pub(crate) fn of<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), work).await.expect("it never happened")
}

pub(crate) fn table(id: u32, name: &str) -> Entry {
    Entry::Table { id: TableId(id), name: name.to_owned() }
}

pub(crate) fn interface(id: u32, name: &str, table: u32) -> Entry {
    let (name, table) = (name.to_owned(), TableId(table));
    let interface = Interface { name, table, addresses: vec![of("10.0.0.1/24")], boundary: None };
    Entry::Interface { id: InterfaceId(id), interface }
}

pub(crate) fn group(id: u32, hop: NextHop) -> Entry {
    Entry::Group { id: GroupId(id), hops: vec![hop] }
}

pub(crate) fn route(table: u32, prefix: &str, group: u32) -> Entry {
    let (table, prefix, group) = (TableId(table), of(prefix), GroupId(group));
    Entry::Route { table, prefix, group, underlay: None, for_host: false }
}

pub(crate) fn link(mtu: u32) -> Option<Link> {
    let (mac, addresses) = (Mac([2, 0, 0, 0xab, 0, 1]), vec![of("fe80::1/64")]);
    Some(Link { up: true, mac, mtu, addresses, fault: Some("a fault".to_owned()) })
}

pub(crate) type Entries = BTreeMap<Key, Entry>;

#[derive(Default)]
pub(crate) struct Record {
    pub(crate) entries: Entries,
    /// Each change, with the entries that it left.
    pub(crate) history: Vec<(Change, Entries)>,
    pub(crate) refused: Option<Key>,
    pub(crate) prunes: usize,
    pub(crate) counters: Counters,
    pub(crate) probes: Vec<Probe>,
    pub(crate) fate: Option<Fate>,
    pub(crate) frame_probes: Vec<bridging::Probe>,
    pub(crate) frame_fate: Option<bridging::Fate>,
}

struct Recorder {
    record: Rc<RefCell<Record>>,
    sender: mpsc::UnboundedSender<Event>,
    events: mpsc::UnboundedReceiver<Event>,
    capabilities: Capabilities,
}

impl Dataplane for Recorder {
    fn capabilities(&self) -> Capabilities {
        self.capabilities.clone()
    }

    fn submit(&mut self, changes: Vec<Change>) {
        let (record, mut refusals) = (&mut *self.record.borrow_mut(), Vec::new());
        for (index, change) in changes.iter().enumerate() {
            match change {
                _ if record.refused == Some(change.key()) => {
                    refusals.push(Refusal { index, cause: "the table is full".to_owned() });
                }
                Change::Set(entry) => drop(record.entries.insert(entry.key(), entry.clone())),
                Change::Remove(gone) => record.entries.retain(|key, _| match *key {
                    Key::Route(table, _) if *gone == Key::Table(table) => false,
                    key => key != *gone,
                }),
            }
            record.history.push((change.clone(), record.entries.clone()));
        }
        self.sender.send(Event::Applied { count: changes.len(), refusals }).unwrap();
    }

    fn request_counters(&mut self) {
        self.sender.send(Event::Counters(self.record.borrow().counters.clone())).unwrap();
    }

    fn trace(&mut self, probe: Probe) {
        self.record.borrow_mut().probes.push(probe);
        self.sender.send(Event::Traced(self.record.borrow().fate.clone())).unwrap();
    }

    fn trace_frame(&mut self, probe: bridging::Probe) -> bool {
        self.record.borrow_mut().frame_probes.push(probe);
        let fate = self.record.borrow().frame_fate.clone();
        self.sender.send(Event::Bridging(bridging::Event::Traced(fate))).is_ok()
    }

    fn prune(&mut self) {
        self.record.borrow_mut().prunes += 1;
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<Event> {
        self.events.poll_recv(context).map(Option::unwrap)
    }

    fn stop(&mut self, _: bool) {
        self.sender.send(Event::Stopped(None)).unwrap();
    }
}

pub(crate) struct Socket(TempDir);

impl Socket {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn address(&self) -> Address {
        sidway_api::endpoint(&format!("unix:{}/socket", self.0.path().display()), None).unwrap()
    }

    pub(crate) fn serve(&self, routes: Routes) {
        let listener = UnixListener::bind(self.0.path().join("socket")).unwrap();
        let incoming = UnixListenerStream::new(listener);
        tokio::spawn(Server::builder().serve_with_incoming(routes.prepare(), incoming));
    }
}

/// A served backend that records.
pub(crate) struct Bench {
    pub(crate) socket: Socket,
    pub(crate) record: Rc<RefCell<Record>>,
    pub(crate) events: mpsc::UnboundedSender<Event>,
    pub(crate) punts: Punts,
}

impl Bench {
    pub(crate) fn new() -> Self {
        Self::with(Capabilities::default())
    }

    pub(crate) fn with(capabilities: Capabilities) -> Self {
        let (socket, record, (punts, far)) = (Socket::new(), Rc::default(), Punts::pair());
        let (sender, events) = mpsc::unbounded_channel();
        let backend =
            Recorder { record: Rc::clone(&record), sender: sender.clone(), events, capabilities };
        let (mut served, routes) = Served::new("recorder", Box::new(backend), Some(far));
        socket.serve(routes);
        tokio::task::spawn_local(async move { served.run().await });
        Self { socket, record, events: sender, punts }
    }

    pub(crate) async fn connect(&self, name: &str) -> (Client, Connection) {
        let mut client = Client::start(&self.socket, name);
        let connection = client.connected().await;
        (client, connection)
    }

    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.record.borrow().entries.values().cloned().collect()
    }
}

pub(crate) struct Client {
    pub(crate) remote: Box<dyn Dataplane>,
    pub(crate) punts: Punts,
}

impl Client {
    pub(crate) fn start(socket: &Socket, name: &str) -> Self {
        let (remote, punts) = Remote::start(socket.address(), name.to_owned());
        Self { remote, punts }
    }

    pub(crate) async fn event(&mut self) -> Event {
        soon(poll_fn(|context| self.remote.poll_event(context))).await
    }

    pub(crate) async fn connected(&mut self) -> Connection {
        loop {
            match self.event().await {
                Event::Disconnected(_) => {}
                Event::Connected(connection) => {
                    assert_eq!(self.event().await, Event::Reset);
                    return connection;
                }
                other => panic!("{other:?}"),
            }
        }
    }

    /// Returns the refusals, and the events that came before the answer.
    pub(crate) async fn submit(&mut self, changes: Vec<Change>) -> (Vec<Refusal>, Vec<Event>) {
        let (submitted, mut events) = (changes.len(), Vec::new());
        self.remote.submit(changes);
        loop {
            match self.event().await {
                Event::Applied { count, refusals } => {
                    assert_eq!(count, submitted);
                    return (refusals, events);
                }
                event => events.push(event),
            }
        }
    }

    pub(crate) async fn install(&mut self, entries: &[Entry]) -> Vec<Event> {
        let (refusals, events) =
            self.submit(entries.iter().cloned().map(Change::Set).collect()).await;
        assert_eq!(refusals, []);
        events
    }

    /// Returns once it is done, with the events until then.
    pub(crate) async fn prune(&mut self) -> Vec<Event> {
        self.remote.prune();
        self.submit(vec![Change::Remove(Key::Group(GroupId(u32::MAX)))]).await.1
    }
}
