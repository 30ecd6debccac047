//! `sidway dataplane`, and a router that programs it.

use std::fs::File;
use std::io::Read;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;
use sidway_api::dataplane::GetDataplaneRequest;
use sidway_api::dataplane::dataplane_service_client::DataplaneServiceClient;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::process::*;
use crate::tls::issue;

const SERVE: &str = "dataplane --backend none --socket run/dataplane.sock";
const ON_SOCKET: &str = "server = \"unix:run/dataplane.sock\"";
const RED: &str = "[[vrf]]\nname = \"red\"\nrd = \"1:1\"\nroute-targets = [\"1:1\"]\n\
    [[interface]]\nname = \"eth2\"\nvrf = \"red\"\naddresses = [\"192.0.2.1/24\"]\n";

/// `keys` go into `[dataplane]`, and the text ends in `[bgp]`.
fn remote(keys: &str) -> String {
    BARE.replace("\"none\"", &format!("\"remote\"\n{keys}"))
}

/// In the router's folder.
fn serve(router: &Router, options: &str) -> Running {
    let log = router.path("dataplane.log");
    let mut command = command(router.folder.path(), &format!("{SERVE} {options}"));
    let mut running = Running(command.stderr(File::create(&log).unwrap()).spawn().unwrap());
    eventually(|| {
        let log = std::fs::read_to_string(&log).unwrap();
        assert_eq!(running.0.try_wait().unwrap(), None, "{log}");
        log.contains("running")
    });
    running
}

fn contact(router: &Router) -> Value {
    router.json("show router")["remote"].take()
}

fn states(router: &Router) -> Vec<Value> {
    let entries = router.json("show fib --vrf red");
    entries.as_array().unwrap().iter().map(|entry| entry["state"].clone()).collect()
}

#[test]
fn none_shows_the_fib_of_interfaces_that_the_host_does_not_have() {
    let route = "[[route]]\nvrf = \"red\"\nprefix = \"10.0.0.0/8\"\nvia = \"192.0.2.2\"\n";
    let router = Router::new(&format!("{BARE}{LOCATOR}{}{route}", RED.replace("eth2", "absent0")));
    eventually(|| states(&router) == ["installed"; 3]);
    let hop = &router.json("show fib --vrf red")[0]["next_hops"][0];
    assert_eq!([&hop["interface"], &hop["via"]], ["absent0", "192.0.2.2"]);
    assert_eq!(router.json("show sids")[0]["state"], "installed");
    assert_eq!(contact(&router), Value::Null);
}

#[test]
fn sessions_and_advertisements_stand_while_the_dataplane_comes_and_goes() {
    let (port, neighbor) = (free_port(), "[[neighbor]]\naddress = \"127.0.0.1\"\nasn = 65000\n");
    let listening =
        BARE.replace("[]", &format!("[\"127.0.0.1:{port}\"]")).replace(".0.0.1\"", ".0.0.2\"");
    let peer = Router::new(&format!("{listening}{neighbor}passive = true"));
    let router =
        Router::new(&format!("{}{LOCATOR}{RED}{neighbor}port = {port}", remote(ON_SOCKET)));
    let at_peer = || peer.json("show neighbors")[0].take();
    eventually(|| at_peer()["state"] == "established");
    let absence = "not connected to unix:run/dataplane.sock: No such file";
    assert!(router.ok("show router").contains(absence));
    assert!(router.log().contains("the dataplane is not connected: No such file"));
    assert_eq!(router.json("show sids")[0]["state"], "pending");

    let dataplane = serve(&router, "");
    eventually(|| peer.ok("show routes").contains("192.0.2.0/24"));
    assert!(router.ok("show router").contains("connected to unix:run/dataplane.sock (none)"));
    let updates = at_peer()["updates_received"].take();

    dataplane.signal("STOP");
    assert!(router.ok("show interfaces").contains("eth2"));
    drop(dataplane);
    eventually(|| contact(&router)["connected"] == false);
    router.ok("add route 10.0.0.0/8 discard=true");
    assert!(router.ok("show fib").contains("pending"));

    let _dataplane = serve(&router, "");
    eventually(|| {
        contact(&router)["connected"] == true && !router.ok("show fib").contains("pending")
    });
    assert_eq!(states(&router), ["installed"; 2]);
    assert_eq!([&at_peer()["sessions"], &at_peer()["updates_received"]], [&1.into(), &updates]);
}

#[test]
fn the_forwarding_state_bit_is_set_only_if_the_state_has_survived() {
    let peer = TcpListener::bind("127.0.0.1:0").unwrap();
    let neighbor = format!(
        "graceful-restart = true\n[[neighbor]]\naddress = \"127.0.0.1\"\nasn = 65000\n\
         families = [\"vpnv4\"]\nconnect-retry = 600\nport = {}\n",
        peer.local_addr().unwrap().port()
    );
    let mut router = Router::prepare(&format!("{}{neighbor}{LOCATOR}", remote(ON_SOCKET)));
    // The restart flags with a time of 120 s, and those of VPNv4 (RFC 4724 §3).
    let restart = |router: &mut Router| {
        router.start();
        let (mut stream, mut open) = (peer.accept().unwrap().0, [0; 4096]);
        let length = stream.read(&mut open).unwrap();
        router.process = None;
        open[..length].windows(8).find_map(|capability| match *capability {
            [64, 6, restarted, 120, 0, 1, 128, kept] => Some((restarted, kept)),
            _ => None,
        })
    };
    let dataplane = serve(&router, "");
    assert_eq!(restart(&mut router), Some((0, 0)));
    assert_eq!(restart(&mut router), Some((0x80, 0x80)));
    drop(dataplane);
    assert_eq!(restart(&mut router), Some((0, 0)));
    let _dataplane = serve(&router, "");
    assert_eq!(restart(&mut router), Some((0, 0)));
    assert_eq!(restart(&mut router), Some((0x80, 0x80)));
}

#[tokio::test]
async fn the_socket_is_private_is_not_stolen_and_describes_itself() {
    let mut router = Router::prepare(&remote(ON_SOCKET));
    let mut dataplane = serve(&router, "");
    let socket = router.path("run/dataplane.sock");
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    router.fails(SERVE, 1, "another process is serving it");
    router.start();

    let address = sidway_api::endpoint(&format!("unix:{}", socket.display()), None).unwrap();
    let channel = address.connect().await.unwrap();
    let mut client = DataplaneServiceClient::new(channel.clone());
    let described = client.get_dataplane(GetDataplaneRequest {}).await.unwrap().into_inner();
    assert_eq!(
        (described.router(), &*described.capabilities.clone().unwrap().backend),
        ("10.0.0.1", "none")
    );
    let service = "sidway.v1.DataplaneService".to_owned();
    let check = HealthCheckRequest { service: service.clone() };
    let health = HealthClient::new(channel.clone()).check(check).await.unwrap();
    assert_eq!(health.get_ref().status(), ServingStatus::Serving);
    let message_request = Some(MessageRequest::FileContainingSymbol(service));
    let question =
        tokio_stream::once(ServerReflectionRequest { host: String::new(), message_request });
    let answers = ServerReflectionClient::new(channel).server_reflection_info(question).await;
    let answer = answers.unwrap().into_inner().message().await.unwrap().unwrap().message_response;
    assert!(matches!(answer, Some(MessageResponse::FileDescriptorResponse(_))), "{answer:?}");

    dataplane.signal("TERM");
    assert!(dataplane.0.wait().unwrap().success() && !socket.exists());
}

#[test]
fn only_a_router_with_the_right_certificate_programs_it_over_tcp() {
    let (mut router, address) = (Router::prepare(""), format!("127.0.0.1:{}", free_port()));
    issue(&router, "ours", &["server", "friend"]);
    issue(&router, "other", &["stranger"]);
    let tls = "--certificate server.pem --key server.key --client-ca ours.pem";
    let _dataplane = serve(&router, &format!("--listen {address} {tls}"));
    let keys = |authority: &str, holder: &str| {
        format!(
            "server-ca = \"{authority}.pem\"\ncertificate = \"{holder}.pem\"\nkey = \"{holder}.key\""
        )
    };
    for (keys, connected) in [
        (keys("ours", "stranger"), false),
        (keys("other", "friend"), false),
        (String::new(), false),
        (keys("ours", "friend"), true),
    ] {
        router.write(&remote(&format!("server = \"{address}\"\n{keys}")));
        router.start();
        let contact = contact(&router);
        assert_eq!(
            [contact["connected"] == true, contact["reason"] == ""],
            [connected; 2],
            "{keys}"
        );
    }
    router.write(&remote(&format!("server = \"{address}\"\n{}", keys("ours", "nobody"))));
    router.fails("reload", 1, "needs a restart");
    router.process = None;
    router.fails(RUN, 1, "cannot read nobody.pem");
}

#[test]
fn settings_that_are_unsafe_or_senseless_are_refused() {
    let router = Router::prepare("");
    for (options, message) in [
        ("--listen 192.0.2.1:50052", "could take over the dataplane"),
        ("--listen 127.0.0.1:0", "port 0"),
        ("--listen 127.0.0.1:50052 --certificate server.pem", "--client-ca"),
        ("--upstream other.sock", "is for --backend remote"),
    ] {
        router.fails(&format!("{SERVE} {options}"), 2, message);
    }
    for (config, message) in [
        (remote("server = \"192.0.2.1:50052\""), "could take over the dataplane"),
        (remote("server = \"/run/dataplane.sock\""), "neither unix:PATH nor HOST:PORT"),
        (remote("server = \"[::1]:50052\"\nkey = \"k\""), "add certificate and server-ca"),
        (remote("key = \"k\""), "not for a Unix socket"),
        (remote(ON_SOCKET).replace("remote", "none"), "is for the remote backend"),
    ] {
        router.write(&config);
        router.fails("check router.toml", 1, message);
    }
    router.write(&remote("server = \"192.0.2.1:50052\"\nallow-plain-text = true"));
    router.ok("check router.toml");
}
