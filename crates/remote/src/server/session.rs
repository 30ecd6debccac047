//! The gRPC service, and the two streams of a router's session.

use std::collections::VecDeque;
use std::time::Duration;

use sidway_api::dataplane::dataplane_service_server::DataplaneService;
use sidway_api::dataplane::{
    GetDataplaneRequest, GetDataplaneResponse, ProgramRequest, ProgramResponse, program_request,
    program_response,
};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

const HELLO_PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_NAME: usize = 255;
/// Responses that have been handed to the transport, but not yet written.
const IN_TRANSIT: usize = 64;

type Reply = Result<ProgramResponse, Status>;

pub(super) struct Service {
    pub(super) applicants: mpsc::Sender<Session>,
    pub(super) description: watch::Receiver<GetDataplaneResponse>,
}

#[tonic::async_trait]
impl DataplaneService for Service {
    type ProgramStream = ReceiverStream<Reply>;

    async fn get_dataplane(
        &self,
        _: Request<GetDataplaneRequest>,
    ) -> Result<Response<GetDataplaneResponse>, Status> {
        Ok(Response::new(self.description.borrow().clone()))
    }

    async fn program(
        &self,
        request: Request<Streaming<ProgramRequest>>,
    ) -> Result<Response<Self::ProgramStream>, Status> {
        let mut requests = request.into_inner();
        let first = tokio::time::timeout(HELLO_PATIENCE, requests.message()).await;
        let first = first.unwrap_or(Ok(None))?.and_then(|request| request.kind);
        let Some(program_request::Kind::Hello(program_request::Hello { router })) = first else {
            return Err(Status::invalid_argument("a session must start with `hello`"));
        };
        if !(1..=LONGEST_NAME).contains(&router.len()) {
            let cause = format!("hello.router: it must have 1 to {LONGEST_NAME} octets");
            return Err(Status::invalid_argument(cause));
        }
        let stopping = || Status::unavailable("the dataplane is stopping");
        let (responses, stream) = mpsc::channel(IN_TRANSIT);
        let last_word = responses.clone().try_reserve_owned().map_err(|_| stopping())?;
        let session = Session { router, requests, responses, last_word, outbox: VecDeque::new() };
        self.applicants.send(session).await.map_err(|_| stopping())?;
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

pub(super) struct Session {
    pub(super) router: String,
    requests: Streaming<ProgramRequest>,
    responses: mpsc::Sender<Reply>,
    /// Room for the status, however full the stream is.
    last_word: mpsc::OwnedPermit<Reply>,
    outbox: VecDeque<program_response::Kind>,
}

impl Session {
    pub(super) fn is_gone(&self) -> bool {
        self.responses.is_closed()
    }

    pub(super) fn backlog(&self) -> usize {
        self.outbox.len()
    }

    pub(super) fn tell(&mut self, response: program_response::Kind) {
        self.outbox.push_back(response);
    }

    /// `None` once the router has left. Nothing is read while responses wait, so a router that
    /// does not read them cannot cause more. It is safe to cancel.
    pub(super) async fn next_request(&mut self) -> Option<Result<ProgramRequest, Status>> {
        while !self.outbox.is_empty() {
            let room = self.responses.reserve().await.ok()?;
            room.send(Ok(ProgramResponse { kind: self.outbox.pop_front() }));
        }
        self.requests.message().await.transpose()
    }

    pub(super) fn end(self, status: Status) {
        self.last_word.send(Err(status));
    }
}
