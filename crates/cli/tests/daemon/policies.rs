//! Policies and `trace` through the binary.

use crate::process::*;

#[test]
fn an_added_policy_is_shown_traced_and_back_with_its_binding_sid_after_a_kill() {
    let mut router = Router::new(&format!("{BARE}{LOCATOR}"));
    router.fails("add sr-policy 100 segments=fc00::1", 2, "a color and an endpoint");
    // A router that allocated afresh would give this one's function to the next.
    router.ok("add sr-policy 1,:: segments=fc00::1 binding-sid=auto");
    router.ok("add sr-policy 100,2001:db8::2 segments=fc00::1,fc00::2 binding-sid=auto");
    router.ok("delete sr-policy 1,::");
    router.ok("add route 10.9.0.0/16 color=100 endpoint=2001:db8::2 sid=fc00::3");
    router.process.take().unwrap().signal("KILL");
    router.start();

    let policies = router.ok("show policies");
    for part in ["100,2001:db8::2", "binding SID fc00:0:1:41::", "active", "<fc00::1, fc00::2>"] {
        assert!(policies.contains(part), "{policies}");
    }
    let trace = router.json("trace 10.9.0.1");
    assert_eq!(trace["segments"], serde_json::json!(["fc00::1", "fc00::2", "fc00::3"]));
    assert_eq!(trace["policy"], "100,2001:db8::2");
    let lost = router.call("trace 10.8.0.1");
    assert!(
        lost.code == 1 && lost.out.starts_with("dropped  the global table has no route"),
        "{lost:?}"
    );
    router.fails("trace --vrf red 10.8.0.1", 1, "there is no VRF named");
}
