//! `[dataplane]`: which backend forwards, and how.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sidway_api::EndpointError;
use sidway_fib::Encapsulation;
use tonic::transport::Endpoint;

use super::management::tls_files;
use super::{Check, Config};

const DEFAULT_SERVER: &str = "unix:/run/sidway/dataplane.sock";
/// Where `sidway dataplane` listens, unless it is told otherwise.
pub const DATAPLANE_SOCKET: &str = DEFAULT_SERVER.split_at(UNIX.len()).1;
const UNIX: &str = "unix:";

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct DataplaneConfig {
    backend: Backend,
    pub(super) source_address: Option<Ipv6Addr>,
    pub(super) encapsulation: Encapsulation,
    /// For the SR policies that do not say.
    pub(super) omit_last_segment: bool,
    // For the remote backend. A relative path starts at the configuration file's folder.
    server: Option<String>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    server_ca: Option<PathBuf>,
    allow_plain_text: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Backend {
    #[default]
    Userspace,
    Kernel,
    Remote,
    None,
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Userspace => "userspace",
            Self::Kernel => "kernel",
            Self::Remote => "remote",
            Self::None => "none",
        })
    }
}

impl Config {
    pub fn backend(&self) -> Backend {
        self.dataplane.backend
    }

    /// Whether traffic passes through this process, and so stops with it.
    pub(crate) fn forwards(&self) -> bool {
        self.backend() == Backend::Userspace && !self.interfaces.is_empty()
    }

    /// Whether a running backend would do for the other configuration too.
    pub(crate) fn has_backend_of(&self, other: &Self) -> bool {
        let DataplaneConfig { source_address, encapsulation, omit_last_segment, .. } =
            self.dataplane;
        let other = other.dataplane.clone();
        self.dataplane
            == DataplaneConfig { source_address, encapsulation, omit_last_segment, ..other }
    }

    pub(crate) fn remote_server(&self) -> &str {
        self.dataplane.server.as_deref().unwrap_or(DEFAULT_SERVER)
    }

    pub(crate) fn remote_endpoint(&self, folder: &Path) -> Result<Endpoint, EndpointError> {
        let DataplaneConfig { certificate, key, server_ca, .. } = &self.dataplane;
        let server = self.remote_server();
        match server.strip_prefix(UNIX) {
            Some(path) => {
                sidway_api::endpoint(&format!("{UNIX}{}", folder.join(path).display()), None)
            }
            None => {
                let tls = tls_files(folder, [certificate, key, server_ca]);
                sidway_api::endpoint(server, tls.as_ref())
            }
        }
    }
}

impl Check<'_> {
    pub(super) fn dataplane(&mut self) {
        let (dataplane, server) = (&self.config.dataplane, self.config.remote_server());
        let DataplaneConfig { certificate, key, server_ca, allow_plain_text, .. } = dataplane;
        let files = [("certificate", certificate), ("key", key), ("server-ca", server_ca)];
        let given = files.iter().filter(|(_, path)| path.is_some()).map(|(key, _)| *key);
        let has_tls = given.clone().next().is_some();
        let mut for_tcp = given.chain(allow_plain_text.then_some("allow-plain-text"));
        let place = |key| format!("dataplane.{key}");
        if dataplane.backend != Backend::Remote {
            if let Some(key) = dataplane.server.as_ref().map(|_| "server").or(for_tcp.next()) {
                let fix = "remove it, or set `backend = \"remote\"`";
                self.problems.add(place(key), "this is for the remote backend", fix);
            }
        } else if server == UNIX || sidway_api::endpoint(server, None).is_err() {
            let fix = format!("write it as in {DEFAULT_SERVER:?} or \"[::1]:50052\"");
            self.problems.add(place("server"), "this is neither unix:PATH nor HOST:PORT", fix);
        } else if server.starts_with(UNIX) {
            if let Some(key) = for_tcp.next() {
                let fix = "remove it, or set `server` to HOST:PORT";
                self.problems.add(place(key), "this is for TCP, not for a Unix socket", fix);
            }
        } else if has_tls {
            self.tls("dataplane", "server's certificate", files);
        } else if !allow_plain_text && !is_loopback(server) {
            let cause = format!("anyone on the way to {server} could take over the dataplane");
            let fix = "add certificate, key and server-ca, or `allow-plain-text = true`";
            self.problems.add(place("server"), cause, fix);
        }
    }
}

fn is_loopback(server: &str) -> bool {
    server.starts_with("localhost:")
        || server.parse().is_ok_and(|address: SocketAddr| address.ip().to_canonical().is_loopback())
}
