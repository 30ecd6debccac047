//! SR policies: validity, the active path, and binding SIDs (RFC 9256 §2, §5 and §6).

use sidway_api::v1::SrPolicyState;
use sidway_fib::{Encapsulation, Endpoint, Entry, Key};
use sidway_wire::*;

use crate::bench::*;
use crate::routes::*;

pub(crate) const KEY: &str = "100,2001:db8::2";
pub(crate) const FAR: &str = "10.0.2.0/24";
pub(crate) const SERVICE: &str = "fc00:0:2:40::";
/// The underlay reaches all of these but the last.
pub(crate) const A: &str = "fc00:0:3:1::";
pub(crate) const B: &str = "fc00:0:4:1::";
pub(crate) const NOWHERE: &str = "3fff::1";

/// The PE with every family, and more lines, which may be parted by semicolons.
pub(crate) fn headend(more: &str) -> String {
    let families = "families = ['vpnv4', 'ipv4', 'ipv6', 'sr-policy-ipv4', 'sr-policy-ipv6']";
    PE.replace("/64\"\nasn", &format!("/64\"\n{families}\nasn")) + &more.replace("; ", "\n") + "\n"
}

pub(crate) fn configured(more: &str) -> String {
    headend(&format!("[[sr-policy]]; color = 100; endpoint = '2001:db8::2'; {more}"))
}

/// With a far PE whose route has colour 100, and a controller.
pub(crate) fn start(text: &str) -> (Bench, Peer) {
    let mut bench = Bench::new(text);
    let far = bench.establish("2001:db8::2", 65000);
    bench.announce(far, &vpn(2, FAR, 0x40).with_color(100, 0));
    let controller = bench.establish("2001:db8::9", 65000);
    (bench, controller)
}

/// The segments before the service SID.
#[track_caller]
pub(crate) fn taken(bench: &Bench) -> String {
    let [way] = &bench.fib("red", FAR)[..] else { panic!("{:?}", bench.fates("red", FAR)) };
    way.replace(SERVICE, "").trim().to_owned()
}

fn preferred(preference: u32, segment: &str) -> CandidatePath {
    CandidatePath { preference: Some(preference), ..along(&[segment]) }
}

fn bound_to(address: &str, behavior: Option<Behavior>) -> CandidatePath {
    let behavior = behavior.map(|behavior| (behavior, SidStructure::default()));
    let binding_sids = vec![PolicySid { address: address.parse().unwrap(), behavior }];
    CandidatePath { binding_sids, ..along(&[A]) }
}

/// What the dataplane has, as "address encapsulation segments".
fn bindings(bench: &Bench) -> Vec<String> {
    let bindings = bench.entries.values().filter_map(|entry| match *entry {
        Entry::Sid { prefix, endpoint: Endpoint::Binding { policy, encapsulation, .. } } => {
            let form = if encapsulation == Encapsulation::Full { "full" } else { "reduced" };
            Some(format!("{} {form} {}", prefix.addr(), bench.lists(policy, None)))
        }
        _ => None,
    });
    bindings.collect()
}

#[test]
fn the_active_path_follows_preference_origin_originator_and_discriminator() {
    let (mut bench, controller) = start(&configured(&format!("segments = ['{A}']")));
    let lower = bench.establish("2001:db8::8", 65000);
    bench.announce(controller, &policy(KEY, 1, &preferred(100, "fc00:0:9:1::")));
    bench.announce(controller, &policy(KEY, 2, &preferred(100, "fc00:0:9:2::")));
    bench.announce(controller, &policy(KEY, 3, &preferred(99, B)));
    bench.announce(controller, &policy(KEY, 4, &preferred(999, NOWHERE)));
    assert_eq!(taken(&bench), A);
    assert_eq!(
        bench.candidates(),
        [
            "4 invalid: its first SID, 3fff::1, is unreachable",
            "100 active",
            "2 backup: lost on protocol origin",
            "1 backup: lost on protocol origin",
            "3 backup: lost on preference"
        ]
    );
    bench.reload(&headend(""));
    assert_eq!(
        (taken(&bench), &*bench.candidates()[2]),
        ("fc00:0:9:2::".into(), "1 backup: lost on discriminator")
    );
    bench.announce(lower, &policy(KEY, 0, &preferred(100, "fc00:0:8:1::")));
    assert_eq!(
        (taken(&bench), &*bench.candidates()[2]),
        ("fc00:0:8:1::".into(), "2 backup: lost on originator")
    );

    // RFC 9830 §2.1: the Route Origin comes before ORIGINATOR_ID, and that before the neighbor.
    let reflected =
        policy(KEY, 5, &preferred(100, B)).with(|a| a.originator_id = Some([10, 0, 0, 1].into()));
    bench.announce(controller, &reflected);
    assert_eq!(taken(&bench), B);
    let origin = ExtendedCommunity::parse_site_of_origin("11.0.0.1:0").unwrap();
    bench.announce(controller, &reflected.with(|a| a.extended_communities.push(origin)));
    assert_eq!(taken(&bench), "fc00:0:8:1::");

    bench.disconnect(lower);
    bench.disconnect(controller);
    assert_eq!((taken(&bench), bench.policies()), (String::new(), vec![]));
    assert!(!bench.entries.keys().any(|key| matches!(key, Key::Policy(_))));
}

#[test]
fn each_invalid_list_has_its_reason_and_the_valid_ones_share_by_weight() {
    let (mut bench, controller) = start(&headend(""));
    let list =
        |weight, segments: &[&str]| SegmentList { weight, ..along(segments).lists.remove(0) };
    let of = |segments: &[PolicySegment]| SegmentList { weight: None, segments: segments.to_vec() };
    let first = along(&[A]).lists[0].segments[0];
    let sid = PolicySid { address: NOWHERE.parse().unwrap(), behavior: None };
    let cases = [
        (list(None, &[A, NOWHERE]), ""),
        (list(Some(3), &[B]), ""),
        (list(None, &[]), "it has no segments"),
        (list(Some(0), &[A]), "its weight is zero"),
        (
            of(&[PolicySegment::Label(16001)]),
            "it has MPLS labels, which are relayed but not usable here",
        ),
        (
            of(&[first, PolicySegment::Label(3)]),
            "it has MPLS labels, which are relayed but not usable here",
        ),
        (list(None, &[A; 17]), "it has more than 16 segments"),
        (list(None, &[A, "ff02::1"]), "ff02::1 cannot be a SID"),
        (list(None, &[NOWHERE, A]), "its first SID, 3fff::1, is unreachable"),
        (
            list(None, &["fc00:0:1:40::"]),
            "its first SID, fc00:0:1:40::, is our own, but no End or End.X that leads on",
        ),
        (
            of(&[first, PolicySegment::Sid { sid, verify: true }]),
            "3fff::1 was to be verified, and is unreachable",
        ),
    ];
    let (lists, reasons): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    bench.announce(controller, &policy(KEY, 1, &CandidatePath { lists, ..Default::default() }));
    let shown = bench.policies().remove(0).candidate_paths.remove(0).segment_lists;
    assert_eq!(shown.iter().map(|list| &list.reason).collect::<Vec<_>>(), reasons);
    assert_eq!(bench.fib("red", FAR), [format!("1x {A} {NOWHERE} {SERVICE} | 3x {B} {SERVICE}")]);
}

#[test]
fn a_path_comes_and_goes_with_the_route_to_its_first_sid() {
    let path = "[[sr-policy.candidate-path]]";
    let paths =
        format!("{path}; preference = 200; segments = ['{NOWHERE}']; {path}; segments = ['{A}']");
    let (mut bench, controller) = start(&configured(&paths));
    assert_eq!(taken(&bench), A);
    let underlay = unicast("3fff::/16", "2001:db8::9", &[]);
    bench.announce(controller, &underlay);
    assert_eq!(taken(&bench), NOWHERE);
    bench.withdraw(controller, &underlay);
    assert_eq!(taken(&bench), A);
    // A route that encapsulates is no way for an outer header.
    bench.announce(controller, &underlay.with_sid("fc00:0:9:6::", [32, 16, 16, 0, 0, 0]));
    assert_eq!(taken(&bench), A);
}

#[test]
fn a_path_may_start_with_our_own_adjacency_and_follows_its_link() {
    let own = "fc00:0:1:e001::";
    let (mut bench, _) = start(&configured(&format!(
        "segments = ['{own}', '{NOWHERE}']; [[interface]]; name = 'side'; [[sid]]; address = '{own}'; \
         behavior = 'End.X'; interface = 'side'; via = 'fe80::1'"
    )));
    assert_eq!(taken(&bench), format!("{own} {NOWHERE}"));
    bench.set_link("side", false);
    assert_eq!(taken(&bench), "");
    assert_eq!(
        bench.policies()[0].reason,
        format!("the interface of its first SID, {own}, is down")
    );
}

#[test]
fn a_policy_that_drops_upon_invalid_keeps_its_routes_and_its_binding_sid() {
    let policy_with = |more: &str| {
        configured(&format!("segments = ['{NOWHERE}']; binding-sid = 'fc00:0:1:b::'; {more}"))
    };
    let (mut bench, controller) = start(&policy_with(""));
    assert_eq!((taken(&bench), bindings(&bench)), (String::new(), vec![]));
    assert_eq!(bench.policies()[0].state(), SrPolicyState::Down);
    bench.reload(&policy_with("drop-upon-invalid = true"));
    assert_eq!(
        (taken(&bench), bindings(&bench)),
        ("drop".into(), vec!["fc00:0:1:b:: full drop".into()])
    );
    assert_eq!(bench.policies()[0].state(), SrPolicyState::Dropping);

    // Without a path of its own, it guards those that BGP may bring.
    bench.reload(&configured("drop-upon-invalid = true"));
    assert_eq!(taken(&bench), "drop");
    bench.announce(controller, &policy(KEY, 1, &along(&[A])));
    assert_eq!(taken(&bench), A);
    bench.reload(&headend(""));
    bench.announce(
        controller,
        &policy(KEY, 1, &CandidatePath { drop_upon_invalid: true, ..along(&[NOWHERE]) }),
    );
    assert_eq!(taken(&bench), "drop");
    bench.announce(controller, &policy(KEY, 2, &preferred(1, B)));
    assert_eq!(taken(&bench), B);
}

#[test]
fn an_allocated_binding_sid_outlives_paths_and_restarts() {
    let text = |segment| {
        configured(&format!(
            "segments = ['{segment}']; binding-sid = 'auto'; binding-behavior = 'End.B6.Encaps.Red'"
        ))
    };
    let mut bench = Bench::new(&text(A));
    assert_eq!(bindings(&bench), [format!("fc00:0:1:42:: reduced {A}")]);
    assert_eq!(bench.sids()[2], " End.B6.Encaps.Red fc00:0:1:42::");
    bench.reload(&text(NOWHERE));
    assert_eq!(bindings(&bench), [""; 0]);
    let another_vrf = "[[vrf]]\nname = 'a'\nrd = '1:1'";
    assert_eq!(
        bindings(&bench.restart(&(text(B) + another_vrf))),
        [format!("fc00:0:1:42:: reduced {B}")]
    );
    bench.reload(&headend(""));
    assert!(bench.saved.bindings.is_empty());
}

#[test]
fn a_signalled_binding_sid_is_served_only_if_it_is_ours_and_free() {
    let (mut bench, controller) = start(&headend(""));
    for (address, behavior, served, reason) in [
        ("fc00:0:1:b::", None, Some("fc00:0:1:b:: full"), ""),
        ("fc00:0:1:b::", Some(Behavior::END_B6_ENCAPS_RED), Some("fc00:0:1:b:: reduced"), ""),
        ("::", Some(Behavior::OPAQUE), Some("fc00:0:1:42:: full"), ""),
        ("fc00:0:1:40::", None, None, "it is in use"),
        ("fc00:0:7:b::", None, None, "it is not a function of one of our locators"),
        (
            "fc00:0:1:b::",
            Some(Behavior::END),
            None,
            "its behavior is neither End.B6.Encaps nor End.B6.Encaps.Red",
        ),
    ] {
        bench.announce(controller, &policy(KEY, 1, &bound_to(address, behavior)));
        assert_eq!(bindings(&bench), Vec::from_iter(served.map(|served| format!("{served} {A}"))));
        assert_eq!(
            (taken(&bench), &*bench.policies()[0].binding_sids[0].reason),
            (A.into(), reason)
        );
    }
    assert_eq!(bench.sids(), ["red End.DT4 fc00:0:1:40::", "red End.DT6 fc00:0:1:41::"]);
    let insisting =
        CandidatePath { specified_binding_only: true, ..bound_to("fc00:0:1:40::", None) };
    bench.announce(controller, &policy(KEY, 1, &insisting));
    assert_eq!(bench.candidates(), ["1 invalid: its binding SID is not available"]);
}

#[test]
fn a_contested_binding_sid_goes_to_the_file_or_else_the_lowest_policy() {
    let (mut bench, controller) = start(&headend(""));
    let claim = |key, segment| {
        policy(
            key,
            1,
            &CandidatePath { lists: along(&[segment]).lists, ..bound_to("fc00:0:1:b::", None) },
        )
    };
    let served = |segment| vec![format!("fc00:0:1:b:: full {segment}")];
    bench.announce(controller, &claim("2,::", B));
    bench.announce(controller, &claim("1,::", A));
    assert_eq!(bindings(&bench), served(A));
    // A policy that is down has no use for it.
    bench.announce(controller, &claim("1,::", NOWHERE));
    assert_eq!(bindings(&bench), served(B));
    bench.announce(controller, &claim("1,::", A));
    bench.withdraw(controller, &claim("1,::", A));
    assert_eq!(bindings(&bench), served(B));

    bench.reload(&headend("[[sid]]; address = 'fc00:0:1:b::'; behavior = 'End'"));
    assert_eq!((bindings(&bench), &*bench.sids()[2]), (vec![], " End fc00:0:1:b::"));
    bench.reload(&headend(&format!(
        "[[sid]]; address = 'fc00:0:1:b::'; behavior = 'End.B6.Encaps'; segments = ['{NOWHERE}']"
    )));
    assert_eq!(bindings(&bench), served(NOWHERE));
    bench.reload(&configured(&format!("segments = ['{A}']; binding-sid = 'fc00:0:1:b::'")));
    assert_eq!(bindings(&bench), served(A));
    bench.reload(&headend(""));
    assert_eq!(bindings(&bench), served(B));
    assert_eq!(bench.entries.keys().filter(|key| matches!(key, Key::Policy(_))).count(), 1);
}

#[test]
fn the_api_makes_changes_and_deletes_a_policy() {
    let (mut bench, _) = start(&headend(""));
    let keys = "color = 100, endpoint = '2001:db8::2'";
    let added = bench.apply(&format!("add sr-policy {keys}, segments = ['{A}']")).unwrap();
    assert_eq!((added, taken(&bench)), (vec![format!("added sr-policy {KEY}")], A.into()));
    let lists = |weight| {
        format!(
            "update sr-policy {keys}, candidate-path = [{{ segment-list = [{{ segments = ['{A}'] }}, \
         {{ segments = ['{B}'], weight = {weight} }}] }}]"
        )
    };
    let refusal = bench.apply(&lists(0)).unwrap_err();
    assert!(
        refusal
            .message()
            .contains("candidate_paths[0].segment_lists[1].weight: a list of weight 0"),
        "{refusal}"
    );
    bench.apply(&lists(3)).unwrap();
    assert_eq!(taken(&bench), format!("1x {A}  | 3x {B}"));
    bench.apply("delete sr-policy 100,2001:DB8:0::2").unwrap();
    assert_eq!(taken(&bench), "");
}
