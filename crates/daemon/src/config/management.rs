//! `[api]`: who may manage the router, other than through its Unix socket.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Check;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct ApiConfig {
    pub(crate) listen: Vec<SocketAddr>,
    // PEM files. A relative path starts at the configuration file's folder.
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    pub(crate) client_ca: Option<PathBuf>,
    allow_plain_text: bool,
}

impl Check<'_> {
    pub(super) fn api(&mut self) {
        let api = &self.config.api;
        let files =
            [("certificate", &api.certificate), ("key", &api.key), ("client-ca", &api.client_ca)];
        let missing: Vec<_> =
            files.iter().filter(|(_, path)| path.is_none()).map(|(key, _)| *key).collect();
        let is_plain = missing.len() == files.len();
        if !is_plain && !missing.is_empty() {
            let cause =
                "TLS needs a certificate, its key, and the authority of the clients' certificates";
            self.problems.add("api", cause, format!("add {}", missing.join(" and ")));
        }
        let places = || {
            api.listen
                .iter()
                .enumerate()
                .map(|(index, address)| (format!("api.listen[{index}]"), address))
        };
        for (place, address) in places() {
            if address.port() == 0 {
                self.problems.add(place, "no client could know port 0", "name a port");
            } else if is_plain
                && !api.allow_plain_text
                && !address.ip().to_canonical().is_loopback()
            {
                let cause = format!("anyone who can reach {address} could take over the router");
                self.problems.add(
                    place,
                    cause,
                    "add certificate, key and client-ca, or `allow-plain-text = true`",
                );
            }
        }
        self.unique("address", places());
    }
}
