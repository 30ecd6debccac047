//! The connection to a router's API.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, anyhow};
use sidway_api::v1::router_service_client::RouterServiceClient;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

pub(crate) const DEFAULT_STATE_FOLDER: &str = "/var/lib/sidway";
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) type Client = RouterServiceClient<Channel>;

#[derive(clap::Args)]
pub(crate) struct Address {
    /// The router's API, for the commands that talk to one: unix:PATH or HOST:PORT
    #[arg(long, global = true, env = "SIDWAY_API", value_name = "ADDRESS", default_value_t = format!("unix:{DEFAULT_STATE_FOLDER}/api.sock"))]
    api: String,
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
    pub(crate) async fn connect(&self) -> Result<Client> {
        let api = &self.api;
        let wrong = || WrongCall(format!("--api {api:?} is neither unix:PATH nor HOST:PORT"));
        let uri = match api.rsplit_once(':') {
            _ if api.starts_with("unix:") => api.clone(),
            Some((_, port)) if port.parse::<u16>().is_ok() && !api.contains('/') => {
                format!("http://{api}")
            }
            _ => return Err(wrong().into()),
        };
        let endpoint = Endpoint::from_shared(uri)
            .map_err(|_| wrong())?
            .connect_timeout(PATIENCE)
            .timeout(PATIENCE);
        let channel = endpoint.connect().await.map_err(|error| {
            let cause = anyhow::Error::new(error).root_cause().to_string();
            anyhow!("no router answers at {api}: {cause}; name its socket with --api or SIDWAY_API")
        })?;
        Ok(Client::new(channel).max_decoding_message_size(usize::MAX))
    }
}

/// A status as the user should read it.
pub(crate) fn refusal(status: Status) -> anyhow::Error {
    match status.code() {
        Code::InvalidArgument => WrongCall(status.message().to_owned()).into(),
        _ => anyhow!("{}", status.message()),
    }
}
