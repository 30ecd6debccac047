//! The connection to a router's API.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Status};

pub(crate) const DEFAULT_STATE_FOLDER: &str = "/var/lib/sidway";
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the router")]
pub(crate) struct Address {
    /// The router's API, for the commands that talk to one: unix:PATH or HOST:PORT
    #[arg(long, global = true, env = "SIDWAY_API", value_name = "ADDRESS")]
    #[arg(default_value_t = format!("unix:{DEFAULT_STATE_FOLDER}/api.sock"))]
    api: String,
    /// For TLS: the authority of the router's certificate
    #[arg(long, global = true, env = "SIDWAY_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// For TLS: this client's certificate
    #[arg(long, global = true, env = "SIDWAY_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// For TLS: this client's key
    #[arg(long, global = true, env = "SIDWAY_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
}

/// A fault in the command line that only came to light later.
#[derive(Debug)]
pub(crate) struct WrongCall(pub(crate) String);

impl fmt::Display for WrongCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for WrongCall {}

impl Address {
    pub(crate) async fn connect(&self) -> Result<Channel> {
        let api = &self.api;
        let wrong = || WrongCall(format!("--api {api:?} is neither unix:PATH nor HOST:PORT"));
        let endpoint = match api.rsplit_once(':') {
            _ if api.starts_with("unix:") => {
                Endpoint::from_shared(api.clone()).map_err(|_| wrong())?
            }
            Some((host, port)) if port.parse::<u16>().is_ok() && !api.contains('/') => {
                match self.tls()? {
                    None => Endpoint::from_shared(format!("http://{api}")).map_err(|_| wrong())?,
                    Some(tls) => {
                        let endpoint =
                            Endpoint::from_shared(format!("https://{api}")).map_err(|_| wrong())?;
                        endpoint
                            .tls_config(tls.domain_name(host.trim_matches(['[', ']'])))
                            .context("the TLS files cannot be used")?
                    }
                }
            }
            _ => return Err(wrong().into()),
        };
        endpoint.connect_timeout(PATIENCE).timeout(PATIENCE).connect().await.map_err(|error| {
            let cause = anyhow::Error::new(error).root_cause().to_string();
            anyhow!("no router answers at {api}: {cause}; name its socket with --api or SIDWAY_API")
        })
    }

    fn tls(&self) -> Result<Option<ClientTlsConfig>> {
        let read = |path: &PathBuf| {
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        match (&self.tls_ca, &self.tls_cert, &self.tls_key) {
            (None, None, None) => Ok(None),
            (Some(authority), Some(certificate), Some(key)) => {
                let tls =
                    ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(authority)?));
                Ok(Some(tls.identity(Identity::from_pem(read(certificate)?, read(key)?))))
            }
            _ => {
                Err(WrongCall("TLS needs all of --tls-ca, --tls-cert and --tls-key".to_owned())
                    .into())
            }
        }
    }
}

/// A status as the user should read it.
pub(crate) fn refusal(status: Status) -> anyhow::Error {
    // The only change of a batch needs no number.
    let message = status.message();
    let message = message
        .strip_prefix("changes[0].")
        .and_then(|rest| rest.split_once(['.', ' ']))
        .map_or(message, |(_, rest)| rest);
    let message = message.trim_start_matches("announce[0].").trim_start_matches("withdraw[0].");
    match status.code() {
        Code::InvalidArgument => WrongCall(message.to_owned()).into(),
        _ if std::error::Error::source(&status).is_some() => {
            let cause = anyhow::Error::new(status).root_cause().to_string();
            anyhow!(
                "the connection to the router failed: {cause}; \
                 it may have stopped, or want other --tls options"
            )
        }
        _ => anyhow!("{message}"),
    }
}
