//! The server, against a router that sends what it likes.

use prost::Message;
use sidway_api::dataplane::dataplane_change::Operation;
use sidway_api::dataplane::dataplane_service_client::DataplaneServiceClient;
use sidway_api::dataplane::program_request::{Batch, Hello, Kind as Request, Trace};
use sidway_api::dataplane::program_response::{Kind as Response, change_result, trace_result};
use sidway_api::dataplane::{dataplane_entry as entry, dataplane_hop as hop, *};
use sidway_fib::{Event, InterfaceId};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status, Streaming};

use crate::rig::*;

struct Session {
    requests: mpsc::UnboundedSender<ProgramRequest>,
    responses: Streaming<ProgramResponse>,
}

impl Session {
    async fn open(bench: &Bench, first: Request) -> Result<Self, Status> {
        let (requests, stream) = mpsc::unbounded_channel();
        requests.send(ProgramRequest { kind: Some(first) }).unwrap();
        let mut client = DataplaneServiceClient::connect(bench.socket.address()).await.unwrap();
        let responses = client.program(UnboundedReceiverStream::new(stream)).await?.into_inner();
        let mut session = Self { requests, responses };
        session.next().await.map(|_welcome| session)
    }

    async fn next(&mut self) -> Result<Response, Status> {
        Ok(soon(self.responses.message()).await?.unwrap().kind.unwrap())
    }

    async fn ask(&mut self, kind: Option<Request>) -> Result<Response, Status> {
        self.requests.send(ProgramRequest { kind }).unwrap();
        self.next().await
    }

    /// Returns the cause of its refusal.
    async fn change(&mut self, change: DataplaneChange) -> Option<String> {
        let batch = Request::Batch(Batch { changes: vec![change] });
        let Ok(Response::Batch(mut batch)) = self.ask(Some(batch)).await else { panic!() };
        match batch.results.remove(0).outcome.unwrap() {
            change_result::Outcome::Applied(_) => None,
            change_result::Outcome::Refused(cause) => Some(cause),
        }
    }
}

fn hello(router: &str) -> Request {
    Request::Hello(Hello { router: router.to_owned() })
}

fn change(operation: Operation) -> DataplaneChange {
    DataplaneChange { operation: Some(operation), requires: Vec::new() }
}

fn set(kind: entry::Kind) -> DataplaneChange {
    change(Operation::Set(DataplaneEntry { kind: Some(kind) }))
}

fn global() -> DataplaneChange {
    set(entry::Kind::Table(entry::Table { id: 0, name: "global".to_owned() }))
}

fn sid(behavior: &str, edit: fn(&mut entry::Sid)) -> DataplaneChange {
    let (prefix, behavior) = ("fc00::/64".to_owned(), behavior.to_owned());
    let mut sid = entry::Sid { prefix, behavior, ..Default::default() };
    edit(&mut sid);
    set(entry::Kind::Sid(sid))
}

fn hops(hops: Vec<DataplaneHop>) -> DataplaneChange {
    set(entry::Kind::Group(entry::Group { id: 1, hops }))
}

/// As a later version would write it: with only field 99, an empty message.
fn newer<M: Message + Default>() -> M {
    M::decode(&[0x9a, 0x06, 0][..]).unwrap()
}

async fn assert_refused(cases: Vec<(DataplaneChange, &str)>) {
    let bench = Bench::new();
    let mut session = Session::open(&bench, hello("pe1")).await.unwrap();
    assert_eq!(session.change(global()).await, None);
    for (change, expected) in cases {
        assert_eq!(session.change(change).await.as_deref(), Some(expected));
    }
    assert_eq!(bench.record.borrow().history.len(), 1);
}

#[tokio::test(flavor = "local")]
async fn what_is_newer_is_refused_and_never_misread() {
    let settings = |encapsulation| {
        set(entry::Kind::Settings(entry::Settings { source: None, encapsulation, domain: None }))
    };
    assert_refused(vec![
        (newer(), "this kind of change is not known here"),
        (change(Operation::Set(newer())), "this kind of entry is not known here"),
        (change(Operation::Remove(newer())), "this kind of key is not known here"),
        (hops(vec![newer()]), "this kind of next hop is not known here"),
        (settings(0), "this kind of encapsulation is not known here"),
        (settings(3), "this kind of encapsulation is not known here"),
        (sid("End.LBS", |_| ()), r#"behavior: "End.LBS" is not known here"#),
        (
            sid("End", |sid| sid.flavors = vec!["psp".to_owned(), "gtp".to_owned()]),
            r#"flavors: "gtp" is not known here for End"#,
        ),
        (
            DataplaneChange { requires: vec!["bridges".to_owned()], ..global() },
            r#"requires: the feature "bridges" is not known here"#,
        ),
    ])
    .await;
}

#[tokio::test(flavor = "local")]
async fn a_change_that_breaks_the_model_is_refused_with_its_field() {
    let route = |table, prefix: &str| {
        let prefix = prefix.to_owned();
        set(entry::Kind::Route(entry::Route {
            table,
            prefix,
            for_host: true,
            ..Default::default()
        }))
    };
    let policy = |weight, count| {
        let list = entry::policy::SegmentList {
            weight,
            segments: vec!["fc00::".to_owned(); count],
            structures: Vec::new(),
        };
        set(entry::Kind::Policy(entry::Policy { lists: vec![list], ..Default::default() }))
    };
    let one = |kind| hops(vec![DataplaneHop { kind: Some(kind) }]);
    let segments = |segments| one(hop::Kind::Encapsulate(hop::Encapsulate { segments }));
    let service = Some(hop::steer::Service {
        sid: "fc00::".to_owned(),
        locator_bits: 256 + 48,
        structure: None,
    });
    assert_refused(vec![
        (route(0, "10.0.0.0"), r#"prefix: "10.0.0.0" is not an address with a length"#),
        (route(0, "10.0.0.1/24"), "prefix: 10.0.0.1/24 has bits set beyond its length"),
        (route(1, "10.0.0.0/24"), "only a global route has `underlay` or `for_host`"),
        (policy(0, 1), "weight: it must not be zero"),
        (policy(1, 17), "segments: there must be 1 to 16, not 17"),
        (segments(vec![]), "segments: there must be 1 to 17, not 0"),
        (segments(vec!["10.0.0.1".to_owned()]), r#"segments: "10.0.0.1" is not an IPv6 address"#),
        (hops(vec![]), "hops: a group needs at least one"),
        (
            one(hop::Kind::Steer(hop::Steer { steering: 1, service })),
            "locator_bits: 304 is more than a SID has",
        ),
        (
            one(hop::Kind::Lookup(hop::Lookup { table: u32::MAX })),
            "it names table 4294967295, which is not installed",
        ),
        (
            set(entry::Kind::Table(entry::Table::default())),
            "name: it must have 1 to 255 octets of printable text",
        ),
        (sid("End.DT4", |_| ()), "table: End.DT4 needs one"),
        (sid("End.X", |sid| sid.next_hop = Some(Default::default())), "gateway: End.X needs one"),
        (sid("End", |sid| sid.table = Some(0)), "table: End takes none"),
        (
            sid("End.DT6", |sid| (sid.table, sid.flavors) = (Some(0), vec!["psp".to_owned()])),
            r#"flavors: "psp" is not known here for End.DT6"#,
        ),
    ])
    .await;
}

#[tokio::test(flavor = "local")]
async fn a_probe_that_cannot_be_a_packet_does_not_reach_the_backend() {
    let bench = Bench::new();
    let mut session = Session::open(&bench, hello("pe1")).await.unwrap();
    let good = || Trace { source: "::1".into(), destination: "::2".into(), ..Trace::default() };
    for (trace, expected) in [
        (good(), "table: it is not installed"),
        (Trace { protocol: 256, ..good() }, "protocol: 256 is too large"),
        (Trace { flow_label: 1 << 20, ..good() }, "flow_label: 1048576 is too large"),
        (
            Trace { source: "10.0.0.1".into(), ..good() },
            "source: it is not of the destination's IP version",
        ),
    ] {
        let Ok(Response::Trace(result)) = session.ask(Some(Request::Trace(trace))).await else {
            panic!()
        };
        assert_eq!(result.outcome, Some(trace_result::Outcome::Unknown(expected.to_owned())));
    }
    assert_eq!(bench.record.borrow().probes, []);
}

#[tokio::test(flavor = "local")]
async fn a_session_that_breaks_the_protocol_ends_and_makes_room() {
    let bench = Bench::new();
    for first in [Request::Batch(Batch::default()), hello("")] {
        assert_eq!(Session::open(&bench, first).await.err().unwrap().code(), Code::InvalidArgument);
    }
    for (request, code) in
        [(None, Code::Unimplemented), (Some(hello("pe1")), Code::InvalidArgument)]
    {
        let mut session = Session::open(&bench, hello("pe1")).await.unwrap();
        assert_eq!(session.ask(request).await.unwrap_err().code(), code);
    }
    bench.connect("pe1").await;
}

#[tokio::test(flavor = "local")]
async fn a_router_that_stops_reading_is_ended_before_its_events_pile_up() {
    const EVENTS: u32 = 200_000;
    let bench = Bench::new();
    let mut session = Session::open(&bench, hello("pe1")).await.unwrap();
    session.change(global()).await;
    let core = entry::Interface { name: "core".to_owned(), ..Default::default() };
    session.change(set(entry::Kind::Interface(core))).await;
    for mtu in 0..EVENTS {
        bench.events.send(Event::Link { interface: InterfaceId(1), link: link(mtu) }).unwrap();
    }
    bench.connect("pe2").await;
    let mut received = 0;
    let status = loop {
        match session.next().await {
            Ok(_) => received += 1,
            Err(status) => break status,
        }
    };
    assert_eq!(status.code(), Code::ResourceExhausted);
    assert!(received < EVENTS / 2, "{received}");
}
