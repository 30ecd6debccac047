//! `sidway dataplane`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use sidway_daemon::{ApiConfig, Backend, DATAPLANE_SOCKET, DataplaneOptions, serve_dataplane};

use crate::client::WrongCall;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// What forwards
    #[arg(long, value_enum, default_value_t)]
    backend: Choice,
    /// For the remote backend: the Unix socket of the server to relay to
    #[arg(long, value_name = "PATH", required_if_eq("backend", "remote"))]
    upstream: Option<PathBuf>,
    /// The Unix socket, which only this user can open
    #[arg(long, value_name = "PATH", default_value = DATAPLANE_SOCKET)]
    socket: PathBuf,
    /// Serve on TCP as well. It may be given several times
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Vec<SocketAddr>,
    /// For TLS: this server's certificate
    #[arg(long, value_name = "FILE", requires_all = ["key", "client_ca", "listen"])]
    certificate: Option<PathBuf>,
    /// For TLS: this server's key
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// For TLS: the authority of the routers' certificates
    #[arg(long, value_name = "FILE", requires = "certificate")]
    client_ca: Option<PathBuf>,
    /// Listen beyond loopback without TLS
    #[arg(long)]
    allow_plain_text: bool,
    /// On SIGTERM, leave in place what can forward without this process
    #[arg(long)]
    keep: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
enum Choice {
    /// The engine, on packet sockets
    #[default]
    Userspace,
    /// Linux seg6
    Kernel,
    /// Another server, which thus gets this one's TLS and its handling of restarts
    Remote,
    /// Nothing
    None,
}

pub(crate) async fn run(arguments: Arguments) -> Result<()> {
    let Arguments { listen, certificate, key, client_ca, allow_plain_text, .. } = arguments;
    let tcp = ApiConfig { listen, certificate, key, client_ca, allow_plain_text };
    let wrong = |cause: String| Err(WrongCall(cause).into());
    if let Some(address) = tcp.listen.iter().find(|address| address.port() == 0) {
        return wrong(format!("--listen {address}: no router could know port 0"));
    }
    if let Some(address) = tcp.listen.iter().find(|address| tcp.exposes(address)) {
        return wrong(format!(
            "anyone who can reach {address} could take over the dataplane; \
             add --certificate, --key and --client-ca, or --allow-plain-text"
        ));
    }
    if arguments.upstream.is_some() && arguments.backend != Choice::Remote {
        return wrong("--upstream is for --backend remote".to_owned());
    }
    let backend = match arguments.backend {
        Choice::Userspace => Backend::Userspace,
        Choice::Kernel => Backend::Kernel,
        Choice::Remote => Backend::Remote,
        Choice::None => Backend::None,
    };
    let upstream = arguments.upstream.map(|path| format!("unix:{}", path.display()));
    let (socket, keep) = (arguments.socket, arguments.keep);
    serve_dataplane(DataplaneOptions { backend, upstream, socket, tcp, keep }).await
}
