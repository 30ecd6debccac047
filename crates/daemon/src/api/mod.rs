//! The gRPC server, and the views of the router that it serves.
//!
//! The router belongs to one task. The server sends it each question as a [`Call`], and a long
//! list as one call for each page, so no client can hold the router up.

mod forwarding;
mod neighbors;
mod routes;
mod service;

use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use sidway_api::v1::router_service_server::RouterServiceServer;
use sidway_fib::{Counters, TableId};
use sidway_services::TableStatus;
use tokio::net::UnixListener;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::Status;

pub use forwarding::{FibQuery, interfaces, sids, summary, vrfs};
pub use neighbors::neighbors;
pub use routes::RouteQuery;

use crate::Router;

/// Work for the task that owns the router.
pub enum Call {
    Now(RouterCall),
    /// To be run once the dataplane has given fresh counters.
    WithCounters(CounterCall),
}

pub type RouterCall = Box<dyn FnOnce(&mut Router, Instant) + Send>;
pub type CounterCall = Box<dyn FnOnce(&Router, &Counters) + Send>;

/// A server on a Unix socket. Dropping it ends the server and removes the socket.
pub struct Server {
    path: PathBuf,
    task: JoinHandle<()>,
}

impl Server {
    /// The socket is closed to other users. One that an earlier router left behind is replaced.
    pub fn start(path: &Path, calls: mpsc::Sender<Call>) -> Result<Self> {
        let listen = || {
            if std::fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
                std::fs::remove_file(path)?;
            }
            let socket = socket2::Socket::new(
                socket2::Domain::UNIX,
                socket2::Type::STREAM.nonblocking(),
                None,
            )?;
            socket.bind(&socket2::SockAddr::unix(path)?)?;
            // Before `listen`, so that no one can get in between.
            std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o600))?;
            socket.listen(128)?;
            UnixListener::from_std(socket.into())
        };
        let listener =
            listen().with_context(|| format!("cannot open the API socket {}", path.display()))?;
        let service = RouterServiceServer::new(service::Service { calls });
        let server = tonic::transport::Server::builder()
            .serve_with_incoming(service, UnixListenerStream::new(listener));
        let task = tokio::spawn(async move {
            if let Err(error) = server.await {
                tracing::error!(%error, "the API server has stopped");
            }
        });
        Ok(Self { path: path.to_owned(), task })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
        let _gone = std::fs::remove_file(&self.path);
    }
}

/// Reads a request's field that may be left empty.
fn optional<T: std::str::FromStr>(
    field: &str,
    text: &str,
    wanted: &str,
) -> Result<Option<T>, Status> {
    let invalid = |_| Status::invalid_argument(format!("{field}: {text:?} is not {wanted}"));
    (!text.is_empty()).then(|| text.trim().parse().map_err(invalid)).transpose()
}

/// The table that a request names; `None` if it names none.
fn find_table<'a>(router: &'a Router, vrf: &str) -> Result<Option<TableStatus<'a>>, Status> {
    let found = || router.services.find_table(Some(vrf).filter(|vrf| *vrf != "global"));
    let unknown = || Status::not_found(format!("vrf: there is no VRF named {vrf:?}"));
    (!vrf.is_empty()).then(|| found().ok_or_else(unknown)).transpose()
}

/// Empty for the global table.
fn vrf_name(router: &Router, table: TableId) -> String {
    router
        .services
        .table(table)
        .and_then(|table| table.vrf)
        .map(|vrf| vrf.name.clone())
        .unwrap_or_default()
}

fn texts<T: ToString>(items: impl IntoIterator<Item = T>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}
