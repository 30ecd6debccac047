//! The API's sockets.

use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sidway_api::v1::config_service_server::ConfigServiceServer;
use sidway_api::v1::injection_service_server::InjectionServiceServer;
use sidway_api::v1::router_service_server::RouterServiceServer;
use sidway_api::v1::watch_service_server::WatchServiceServer;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{self, Certificate, Identity, ServerTlsConfig};
use tonic_health::ServingStatus;
use tower::util::MapResponse;

use super::Call;
use super::calls::Caller;
use super::refusal::shortened;
use crate::config::ApiConfig;

const SERVICES: [&str; 4] = ["Router", "Config", "Injection", "Watch"];

/// Dropping it stops listening and removes the Unix socket.
pub struct Server {
    path: PathBuf,
    routes: Routes,
    tasks: JoinSet<()>,
}

impl Server {
    /// The socket is closed to other users. One that an earlier router left behind is replaced.
    pub async fn start(path: &Path, calls: mpsc::Sender<Call>) -> Result<Self> {
        let listener = listen(path)
            .with_context(|| format!("cannot open the API socket {}", path.display()))?;
        let mut server = Self {
            path: path.to_owned(),
            routes: routes(Caller::new(calls)).await?,
            tasks: JoinSet::new(),
        };
        server.spawn(transport::Server::builder().serve_with_incoming(
            MapResponse::new(server.routes.clone(), shortened),
            UnixListenerStream::new(listener),
        ));
        Ok(server)
    }

    /// Serves on TCP as well. Relative paths start at `folder`.
    pub(crate) fn add_tcp(&mut self, config: &ApiConfig, folder: &Path) -> Result<()> {
        let mut builder = transport::Server::builder();
        if let (Some(certificate), Some(key), Some(authority)) =
            (&config.certificate, &config.key, &config.client_ca)
        {
            let read = |path: &PathBuf| {
                std::fs::read(folder.join(path))
                    .with_context(|| format!("cannot read {}", folder.join(path).display()))
            };
            let identity = Identity::from_pem(read(certificate)?, read(key)?);
            let tls = ServerTlsConfig::new()
                .identity(identity)
                .client_ca_root(Certificate::from_pem(read(authority)?));
            let tls = tls.timeout(std::time::Duration::from_secs(10));
            builder = builder
                .tls_config(tls)
                .context("the certificate, key or client-ca of [api] cannot be used")?;
        }
        for address in &config.listen {
            let incoming = TcpIncoming::bind(*address)
                .with_context(|| format!("the API cannot listen on {address}"))?;
            self.spawn(builder.clone().serve_with_incoming(
                MapResponse::new(self.routes.clone(), shortened),
                incoming.with_nodelay(Some(true)),
            ));
        }
        Ok(())
    }

    fn spawn(
        &mut self,
        serving: impl Future<Output = Result<(), transport::Error>> + Send + 'static,
    ) {
        self.tasks.spawn(async move {
            if let Err(error) = serving.await {
                tracing::error!(%error, "the API server has stopped");
            }
        });
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _gone = std::fs::remove_file(&self.path);
    }
}

fn listen(path: &Path) -> std::io::Result<UnixListener> {
    if std::fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Before `listen`, so that no one can get in between.
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o600))?;
    socket.listen(128)?;
    UnixListener::from_std(socket.into())
}

async fn routes(caller: Caller) -> Result<Routes> {
    let (health, health_service) = tonic_health::server::health_reporter();
    for name in SERVICES {
        health.set_service_status(format!("sidway.v1.{name}Service"), ServingStatus::Serving).await;
    }
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure();
        let builder = builder.register_encoded_file_descriptor_set(sidway_api::DESCRIPTORS);
        builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    Ok(Routes::new(RouterServiceServer::new(caller.clone()))
        .add_service(ConfigServiceServer::new(caller.clone()))
        .add_service(InjectionServiceServer::new(caller.clone()))
        .add_service(WatchServiceServer::new(caller))
        .add_service(health_service)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .prepare())
}
