//! `sidway clear`.

use std::net::IpAddr;

use anyhow::Result;
use sidway_api::v1::router_service_client::RouterServiceClient;
use sidway_api::v1::{ClearMode, ClearNeighborRequest};

use crate::client::{Address, refusal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The neighbor's address
    neighbor: IpAddr,
    /// The neighbor's VRF
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    /// Keep the session, and exchange the routes again
    #[arg(long, value_name = "DIRECTION", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "both")]
    soft: Option<Direction>,
    /// Words for the neighbor's operator
    #[arg(long, value_name = "TEXT", conflicts_with = "soft")]
    message: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Direction {
    In,
    Out,
    Both,
}

pub(crate) async fn run(arguments: Arguments, api: &Address) -> Result<()> {
    let mode = match arguments.soft {
        None => ClearMode::Hard,
        Some(Direction::In) => ClearMode::SoftIn,
        Some(Direction::Out) => ClearMode::SoftOut,
        Some(Direction::Both) => ClearMode::Soft,
    };
    let request = ClearNeighborRequest {
        address: arguments.neighbor.to_string(),
        vrf: arguments.vrf.unwrap_or_default(),
        mode: mode.into(),
        message: arguments.message.unwrap_or_default(),
    };
    RouterServiceClient::new(api.connect().await?)
        .clear_neighbor(request)
        .await
        .map_err(refusal)?;
    Ok(())
}
