//! The RPCs: each hands its question to the router's task, and streams the answer back.

use std::time::Instant;

use sidway_api::v1::router_service_server::RouterService;
use sidway_api::v1::*;
use sidway_fib::Counters;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status};

use super::{Call, FibQuery, RouteQuery, forwarding, neighbors};
use crate::Router;

/// Items in one message of a list.
const PAGE: usize = 256;

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub(super) struct Service {
    pub(super) calls: mpsc::Sender<Call>,
}

impl Service {
    async fn send<T>(&self, call: Call, answer: oneshot::Receiver<T>) -> Result<T, Status> {
        let stopping = || Status::unavailable("the router is stopping");
        self.calls.send(call).await.map_err(|_| stopping())?;
        answer.await.map_err(|_| stopping())
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Router, Instant) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        self.send(
            Call::Now(Box::new(|router, now| drop(reply.send(question(router, now))))),
            answer,
        )
        .await
    }

    async fn ask_with_counters<T: Send + 'static>(
        &self,
        question: fn(&Router, &Counters) -> T,
    ) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        self.send(
            Call::WithCounters(Box::new(move |router, counters| {
                drop(reply.send(question(router, counters)))
            })),
            answer,
        )
        .await
    }

    /// Asks for one page after another, no faster than the client reads.
    fn paged<Q: Send + 'static, T: Send + 'static, M: Send + 'static>(
        &self,
        mut query: Q,
        page: fn(&mut Q, &Router) -> Option<Vec<T>>,
        wrap: fn(Vec<T>) -> M,
    ) -> Reply<BoxStream<M>> {
        let (service, (messages, stream)) = (self.clone(), mpsc::channel(2));
        tokio::spawn(async move {
            while !messages.is_closed() {
                let message =
                    match service.ask(move |router, _| (page(&mut query, router), query)).await {
                        Ok((None, _)) => return,
                        Ok((Some(items), rest)) => {
                            query = rest;
                            items
                        }
                        Err(status) => return drop(messages.send(Err(status)).await),
                    };
                if !message.is_empty() {
                    let _closed = messages.send(Ok(wrap(message))).await;
                }
            }
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(stream))))
    }
}

fn listed<T: Clone, M: Send + 'static>(items: &[T], wrap: fn(Vec<T>) -> M) -> Reply<BoxStream<M>> {
    let messages: Vec<_> = items.chunks(PAGE).map(|page| Ok(wrap(page.to_vec()))).collect();
    Ok(Response::new(Box::pin(tokio_stream::iter(messages))))
}

#[tonic::async_trait]
impl RouterService for Service {
    type ListNeighborsStream = BoxStream<ListNeighborsResponse>;
    type ListRoutesStream = BoxStream<ListRoutesResponse>;
    type ListVrfsStream = BoxStream<ListVrfsResponse>;
    type ListSidsStream = BoxStream<ListSidsResponse>;
    type ListInterfacesStream = BoxStream<ListInterfacesResponse>;
    type ListFibStream = BoxStream<ListFibResponse>;

    async fn get_router(&self, _: Request<GetRouterRequest>) -> Reply<GetRouterResponse> {
        self.ask_with_counters(forwarding::summary).await.map(Response::new)
    }

    async fn list_neighbors(
        &self,
        request: Request<ListNeighborsRequest>,
    ) -> Reply<Self::ListNeighborsStream> {
        let found = self
            .ask(move |router, now| neighbors::neighbors(router, request.get_ref(), now))
            .await??;
        listed(&found, |neighbors| ListNeighborsResponse { neighbors })
    }

    async fn clear_neighbor(
        &self,
        request: Request<ClearNeighborRequest>,
    ) -> Reply<ClearNeighborResponse> {
        self.ask(move |router, now| neighbors::clear(router, request.get_ref(), now)).await??;
        Ok(Response::new(ClearNeighborResponse {}))
    }

    async fn list_routes(
        &self,
        request: Request<ListRoutesRequest>,
    ) -> Reply<Self::ListRoutesStream> {
        let query = self.ask(move |router, _| RouteQuery::new(router, request.get_ref())).await??;
        self.paged(query, RouteQuery::next_page, |routes| ListRoutesResponse { routes })
    }

    async fn list_vrfs(&self, _: Request<ListVrfsRequest>) -> Reply<Self::ListVrfsStream> {
        listed(&self.ask(|router, _| forwarding::vrfs(router)).await?, |vrfs| ListVrfsResponse {
            vrfs,
        })
    }

    async fn list_sids(&self, _: Request<ListSidsRequest>) -> Reply<Self::ListSidsStream> {
        listed(&self.ask_with_counters(forwarding::sids).await?, |sids| ListSidsResponse { sids })
    }

    async fn list_interfaces(
        &self,
        _: Request<ListInterfacesRequest>,
    ) -> Reply<Self::ListInterfacesStream> {
        listed(&self.ask_with_counters(forwarding::interfaces).await?, |interfaces| {
            ListInterfacesResponse { interfaces }
        })
    }

    async fn list_fib(&self, request: Request<ListFibRequest>) -> Reply<Self::ListFibStream> {
        let query = self.ask(move |router, _| FibQuery::new(router, request.get_ref())).await??;
        self.paged(query, FibQuery::next_page, |entries| ListFibResponse { entries })
    }
}
