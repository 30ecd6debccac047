//! Real packets are read as expected, which shows in what each SID on their way makes of them.
//!
//! The corpus is not part of the project. `SIDWAY_CORPUS` names its folder.

use serde_json::Value;
use sidway_fib::*;

use crate::authentication::keys;
use crate::policies::NO_FLAVORS;
use crate::rig::*;

/// A router that has the packet's destination as an End.X, and reads TLVs.
fn endpoint(packet: &[u8]) -> Rig {
    let (mut rig, neighbors) = (Rig::new(), vec![core()]);
    rig.default_route();
    rig.domain(Domain { upper_layers: Vec::new(), ..keys(None, false, HmacFormat::Rfc8754) });
    let endpoint = Endpoint::Adjacency { neighbors, flavors: NO_FLAVORS };
    rig.set(Entry::Sid { prefix: destination(packet).into(), endpoint });
    rig
}

#[test]
#[ignore = "needs the corpus; .ci/run runs it"]
fn every_packet_visits_its_segments_and_ends_at_its_upper_layer() {
    let folder = std::env::var("SIDWAY_CORPUS").expect("SIDWAY_CORPUS names the corpus folder");
    let text = std::fs::read_to_string(format!("{folder}/srv6-packets.jsonl")).unwrap();
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let octets = |line: &Value| hex::decode(line["hex"].as_str().unwrap()).unwrap();
    let mut pairs = 0;
    for line in &lines {
        let (id, srh, mut packet) = (&line["id"], &line["srh"], octets(line));
        assert_eq!(line["dst"], destination(&packet).to_string(), "{id}");
        let segments = srh["segments"].as_array().unwrap();
        let mut after = lines.iter().find(|other| other["id"] == line["after"]).map(octets);
        for left in (0..srh["segments_left"].as_u64().unwrap() as usize).rev() {
            let mut expected = packet.clone();
            expected[24..40].copy_from_slice(&v6(segments[left].as_str().unwrap()).octets());
            (expected[7], expected[43]) = (packet[7] - 1, left as u8);
            packet = endpoint(&packet).send(CORE, &packet).only(CORE).to_vec();
            assert_eq!(packet, expected, "{id}");
            // One of the real routers does not spend a hop.
            if let Some(captured) = after.take() {
                assert_eq!((&packet[..7], &packet[8..]), (&captured[..7], &captured[8..]), "{id}");
                pairs += 1;
            }
        }
        let tlvs = srh["tlv_hex"].as_str().unwrap();
        let expected = match tlvs.ends_with("aa") {
            true => "4/0 41".to_owned(),
            false => format!("4/4 {}", 48 + 16 * segments.len() + tlvs.len() / 2),
        };
        assert_eq!(endpoint(&packet).error(&packet), expected, "{id}");
    }
    assert_eq!((lines.len(), pairs), (13, 2));
}
