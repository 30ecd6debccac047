//! What only a gRPC client can see.

use std::time::Duration;

use sidway_api::v1::injection_service_client::InjectionServiceClient;
use sidway_api::v1::watch_service_client::WatchServiceClient;
use sidway_api::v1::*;
use tonic::Code;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_request, server_reflection_response,
};

use crate::process::*;

#[path = "../../../../examples/clients/client.rs"]
#[expect(dead_code, reason = "its `main` only reads the command line")]
mod example;

fn message(numbers: std::ops::Range<u32>) -> InjectStreamRequest {
    let key = |n: u32| RouteKey {
        prefix: format!("{}/32", std::net::Ipv4Addr::from(0x0b00_0000 + n)),
        ..Default::default()
    };
    InjectStreamRequest {
        announce: numbers
            .map(|n| InjectedRoute { key: Some(key(n)), ..Default::default() })
            .collect(),
        withdraw: vec![],
    }
}

#[tokio::test]
async fn the_example_client_gets_its_route_installed() {
    let router = Router::new(&format!("{BARE}{LOCATOR}"));
    let address = format!("unix:{}", router.path("state/api.sock").display());
    // The second time, the route is in the snapshot.
    for _ in 0..2 {
        let run = tokio::time::timeout(Duration::from_secs(60), example::run(address.clone()));
        run.await.unwrap().unwrap();
        let entry = &router.json("show fib --vrf example")[0];
        assert_eq!([&entry["prefix"], &entry["state"]], ["198.51.100.0/24", "installed"]);
    }
}

#[test]
fn a_number_out_of_range_is_told_its_range_whether_or_not_it_fits_the_message() {
    let router = Router::new(BARE);
    for number in ["70000", "-1", "5000000000", "99999999999999999999", "soon"] {
        let line = format!("add neighbor ::1 asn=1 shutdown=true hold-time={number}");
        router.fails(&line, 2, "time: it must be a number from 0 to 65535");
    }
    router.fails(
        "add filter f rule=[{action=\"accept\",set={med=-1}}]",
        2,
        "rule[0].set.med: it must be a number from 0 to 4294967295",
    );
}

#[tokio::test]
async fn health_and_reflection_know_every_service() {
    let router = Router::new(BARE);
    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(server_reflection_request::MessageRequest::ListServices(
            String::new(),
        )),
    };
    let mut replies = ServerReflectionClient::new(router.channel().await)
        .server_reflection_info(tokio_stream::iter([request]))
        .await
        .unwrap()
        .into_inner();
    let Some(server_reflection_response::MessageResponse::ListServicesResponse(list)) =
        replies.message().await.unwrap().unwrap().message_response
    else {
        panic!()
    };
    let ours: Vec<_> = list
        .service
        .into_iter()
        .map(|service| service.name)
        .filter(|name| name.starts_with("sidway.v1."))
        .collect();
    assert_eq!(ours.len(), 4);
    for service in ours.into_iter().chain([String::new()]) {
        let reply = HealthClient::new(router.channel().await)
            .check(HealthCheckRequest { service })
            .await
            .unwrap();
        assert_eq!(reply.get_ref().status(), ServingStatus::Serving);
    }
}

#[tokio::test]
async fn a_stream_ends_at_its_first_wrong_message_and_says_how_far_it_got() {
    let router = Router::new(BARE);
    let mut wrong = message(20..30);
    wrong.announce[7].next_hop = "nowhere".into();
    let stream = tokio_stream::iter([message(0..10), message(10..20), wrong, message(30..40)]);
    let status = InjectionServiceClient::new(router.channel().await)
        .inject_stream(stream)
        .await
        .unwrap_err();
    assert_eq!(
        (status.code(), status.message()),
        (
            Code::InvalidArgument,
            "after 2 messages were applied: announce[7].next_hop: \"nowhere\" is not an IP address"
        )
    );
    assert_eq!(router.json("show routes").as_array().unwrap().len(), 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_that_stops_reading_is_ended_while_another_gets_everything() {
    let router = Router::new(BARE);
    let watch = async || {
        WatchServiceClient::new(router.channel().await)
            .watch_routes(WatchRoutesRequest::default())
            .await
            .unwrap()
            .into_inner()
    };
    let (mut stalled, mut lively) = (watch().await, watch().await);
    let stream = tokio_stream::iter((0..100).map(|n| message(n * 1000..(n + 1) * 1000)));
    let mut client = InjectionServiceClient::new(router.channel().await);
    let injection =
        tokio::spawn(
            async move { client.inject_stream(stream).await.unwrap().into_inner().announced },
        );
    let mut seen = 0;
    while seen < 100_000 {
        seen += lively.message().await.unwrap().unwrap().changes.len();
    }
    assert_eq!((injection.await.unwrap(), seen), (100_000, 100_000));

    // The router's patience is ten seconds.
    tokio::time::sleep(Duration::from_secs(11)).await;
    let mut got = 0;
    let status = loop {
        match stalled.message().await {
            Ok(message) => got += message.unwrap().changes.len(),
            Err(status) => break status,
        }
        assert!(got < 100_000, "the router kept everything for it");
    };
    assert!(
        status.code() == Code::ResourceExhausted && status.message().contains("fell behind"),
        "{status}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn watches_are_limited_and_a_closed_one_makes_room() {
    let router = Router::new(BARE);
    let client = WatchServiceClient::new(router.channel().await);
    let watch = async || client.clone().watch_neighbors(WatchNeighborsRequest {}).await;
    let mut open = Vec::new();
    for _ in 0..64 {
        open.push(watch().await.unwrap());
    }
    assert_eq!(watch().await.unwrap_err().code(), Code::ResourceExhausted);
    open.clear();
    let retry = async {
        while watch().await.is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), retry).await.unwrap();
}
