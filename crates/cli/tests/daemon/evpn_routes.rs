//! EVPN routes from the command line.

use serde_json::json;

use crate::process::*;

const ESI: &str = "00:11:22:33:44:55:66:77:88:99";

#[test]
fn routes_are_announced_shown_and_withdrawn() {
    let router = Router::new(BARE);
    let host = "--evpn mac-ip --rd 9:9 --mac 02:00:00:00:00:01 --ip 10.0.0.1";
    router.ok(&format!(
        "announce {host} --esi {ESI} --l2-sid fc00:0:9:1:: --l2-structure 32/16/16/0/16/48 \
         --sid fc00:0:9:2:: --sequence 3 --flags sticky,router"
    ));
    router.ok("announce 10.9.0.0/16 --evpn 5 --rd 9:9 --sid fc00:0:9:2::");
    router.ok(&format!(
        "announce --evpn 8 --rd 9:9 --esi {ESI} --group 239.1.1.1 --originator 2001:db8::9 \
         --versions 3 --flags exclude --max-response-time 15 --evi-target 65000:1"
    ));
    let words = |line: &str| router.ok(line).split_whitespace().collect::<Vec<_>>().join(" ");
    let (list, details) = (words("show routes --family evpn"), words("show routes --detail"));
    for (text, expected) in [
        (&list, "mac-ip 02:00:00:00:00:01 10.0.0.1 api"),
        (&list, "fc00:0:9:1::, fc00:0:9:2:: End.DT2U, End.DT4"),
        (&list, "evpn 9:9 prefix 10.9.0.0/16 api"),
        (&details, &format!("ESI {ESI} L2 SID fc00:0:9:1::")),
        (&details, "label field 000100 label 2 field 000030"),
        (&details, "mobility:3,sticky arp-nd:router"),
        (&details, "listeners v3 exclude max response 1.5s"),
    ] {
        assert!(text.contains(expected), "{expected:?} is not in {text:?}");
    }
    let found = router.json("show routes --evpn-type mac-ip");
    assert_eq!(found.as_array().unwrap().len(), 1);
    assert_eq!(found[0]["evpn_key"]["route_type"], "mac-ip");
    assert_eq!(found[0]["evpn"]["mac_mobility"], json!({"sequence": 3, "sticky": true}));

    router.ok(&format!("withdraw {host}"));
    assert_eq!(router.json("show routes --evpn-type 2"), json!([]));
    router.fails("announce --evpn 9 --rd 9:9", 2, "write 1 to 8");
    router.fails("announce 10.0.0.0/8 --mac 02:00:00:00:00:01", 2, "--evpn");
    router.fails("announce 10.0.0.0/8 --l2-sid fc00::1", 2, "--evpn");
    router.fails("announce --evpn 3 --rd 9:9", 2, "originator: it is missing");
}
