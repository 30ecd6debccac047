//! Gives a running router a VRF with one route, and waits until the dataplane has that route.
//!
//!     cargo run -p sidway-api --example client -- unix:/var/lib/sidway/api.sock

use std::error::Error;
use std::io::Write;

use sidway_api::v1::config_service_client::ConfigServiceClient;
use sidway_api::v1::injection_service_client::InjectionServiceClient;
use sidway_api::v1::watch_service_client::WatchServiceClient;
use sidway_api::v1::*;
use tonic::transport::Endpoint;

const VRF: &str = "example";
const PREFIX: &str = "198.51.100.0/24";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    run(std::env::args().nth(1).ok_or("usage: client unix:PATH")?).await?;
    Ok(writeln!(std::io::stdout(), "{PREFIX} is installed in the VRF {VRF}")?)
}

pub(crate) async fn run(address: String) -> Result<(), Box<dyn Error>> {
    let channel = Endpoint::from_shared(address)?.connect().await?;
    // A watch may start before what it waits for exists.
    let request = WatchFibRequest { vrf: VRF.into() };
    let mut fib = WatchServiceClient::new(channel.clone()).watch_fib(request).await?.into_inner();

    let vrf = VrfConfig {
        name: VRF.into(),
        rd: "65000:999".into(),
        route_targets: vec!["65000:999".into()],
        ..Default::default()
    };
    let put = change::Operation::Put(Object { kind: Some(object::Kind::Vrf(vrf)) });
    let request = ApplyRequest { changes: vec![Change { operation: Some(put) }], dry_run: false };
    ConfigServiceClient::new(channel.clone()).apply(request).await?;

    let key = RouteKey { prefix: PREFIX.into(), vrf: VRF.into(), ..Default::default() };
    let announce = vec![InjectedRoute { key: Some(key), ..Default::default() }];
    InjectionServiceClient::new(channel)
        .inject(InjectRequest { announce, withdraw: Vec::new() })
        .await?;

    while let Some(message) = fib.message().await? {
        let mut entries = message.changes.into_iter().filter_map(|change| change.entry);
        if entries.any(|entry| entry.prefix == PREFIX && entry.state() == InstallState::Installed) {
            return Ok(());
        }
    }
    Err("the watch has ended".into())
}
