"""EVPN routes as GoBGP and tshark read them, from speakers that forward nothing."""

from dataclasses import dataclass

from harness import GoBgp, Lab, Sidway, becomes, equal, scenario
from harness.sidway import Table

from .decoders import COMPLAINT, END_DT4, END_DT6
from .network import router_id

END_DX2, END_DT2U, END_DT2M = 21, 23, 24
ESI = "00:11:22:33:44:55:66:77:88:99"
ORIGIN = "2001:db8:ff::1"
NLRI, COMMUNITY = "bgp.evpn.nlri", "bgp.ext_com_evpn"
L2, L3 = "bgp.prefix_sid.srv6_l2vpn", "bgp.prefix_sid.srv6_l3vpn"
PMSI_ENDPOINT = "bgp.update.path_attribute.pmsi.ingress_rep_ip6"
RAW = "bgp.ext_com.value_raw"


@dataclass(frozen=True)
class Route:
    """Its key and the rest as `sidway announce` takes them, and fields as tshark gives them."""

    key: str
    rest: str
    fields: dict[str, object]
    # More options, which GoBGP would lose, or lose the route over.
    beyond_gobgp: str = ""

    def announce(self, sidway: Sidway, more: str = "") -> None:
        sidway.cli(f"announce --rd 65000:9 {self.key} {self.rest} --route-targets 65000:100 {more}")


def service(tlv: str, sid: str, behavior: int, structure: str) -> dict[str, object]:
    parts = ("locator_block_len", "locator_node_len", "func_len", "arg_len")
    names = (f"{tlv}.sid.{part}" for part in (*parts, "trans_len", "trans_offset"))
    fields = {f"{tlv}.sid_value": sid, f"{tlv}.srv6_endpoint_behavior": f"{behavior:#06x}"}
    return {**fields, **dict(zip(names, structure.split("/"), strict=True))}


# tshark gives the top 20 bits of a label field in the NLRI of types 1 and 2, and in PMSI.
UNICAST_ROUTES = [
    Route(
        f"--evpn 1 --esi {ESI} --per-segment",
        "--l2-sid ::a1a2:0:0:0 --l2-structure 32/16/16/16/16/64 --flags single-active",
        {
            f"{NLRI}.esi": ESI,
            f"{NLRI}.etag": 0xFFFFFFFF,
            f"{NLRI}.mpls_ls1": 0,
            "bgp.ext_com_l2.esi_label_flag": True,
            "bgp.update.path_attribute.mpls_label_value_20bits": 0xA1A20,
            **service(L2, "::", END_DT2M, "32/16/16/16/16/64"),
        },
    ),
    Route(
        f"--evpn 1 --esi {ESI} --ethernet-tag 7",
        "--l2-sid fc00:0:1:b1b2:b300:: --l2-structure 32/16/24/0/24/48 --mtu 1500 --flags primary",
        {
            f"{NLRI}.etag": 7,
            f"{NLRI}.mpls_ls1": 0xB1B2B,
            f"{COMMUNITY}.l2attr.l2_mtu": 1500,
            f"{COMMUNITY}.l2attr.flag_p": True,
            f"{COMMUNITY}.l2attr.flag_b": False,
            **service(L2, "fc00:0:1::", END_DX2, "32/16/24/0/24/48"),
        },
    ),
    Route(
        "--evpn 2 --mac 02:00:00:00:00:01",
        "--l2-sid fc00:0:1:c1:: --l2-structure 32/16/16/0 --flags sticky",
        {
            f"{NLRI}.mac_addr": "02:00:00:00:00:01",
            f"{NLRI}.iplen": 0,
            f"{NLRI}.mpls_ls1": 3,
            f"{COMMUNITY}.mmac.flags.sticky": True,
            **service(L2, "fc00:0:1:c1::", END_DT2U, "32/16/16/0/0/0"),
        },
    ),
    Route(
        "--evpn 2 --ethernet-tag 7 --mac 02:00:00:00:00:02 --ip fd00::2",
        f"--esi {ESI} --l2-sid fc00:0:1:c1c2:: --l2-structure 32/16/16/0/16/48 --sequence 5"
        " --sid fc00:0:1:d1d2:: --structure 32/16/16/0/16/48 --router-mac 02:00:00:00:00:09",
        {
            f"{NLRI}.esi": ESI,
            f"{NLRI}.ipv6.addr": "fd00::2",
            f"{NLRI}.mpls_ls1": 0xC1C20,
            f"{NLRI}.mpls_ls2": 0xD1D20,
            f"{COMMUNITY}.mmac.seq": 5,
            f"{COMMUNITY}.esi.router_mac": "02:00:00:00:00:09",
            "bgp.ext_com.stype_tr_evpn": "0x00,0x03,0x08",
            RAW: "0x0000010000000000",
            **service(L2, "fc00:0:1::", END_DT2U, "32/16/16/0/16/48"),
            **service(L3, "fc00:0:1::", END_DT6, "32/16/16/0/16/48"),
        },
        beyond_gobgp="--flags router",
    ),
    Route(
        f"--evpn 3 --originator {ORIGIN}",
        "--l2-sid fc00:0:1:e1e2:: --l2-structure 32/16/16/16/16/48 --flags igmp-proxy",
        {
            f"{NLRI}.ipv6.addr": ORIGIN,
            PMSI_ENDPOINT: ORIGIN,
            "bgp.update.path_attribute.mpls_label_value_20bits": 0xE1E20,
            "bgp.ext_com.stype_tr_evpn": "0x09",
            RAW: "0x0000000300000000",
            **service(L2, "fc00:0:1::", END_DT2M, "32/16/16/16/16/48"),
        },
        beyond_gobgp="--flags mld-proxy",
    ),
    Route(
        f"--evpn 4 --esi {ESI} --originator {ORIGIN}",
        "",
        {
            f"{NLRI}.esi": ESI,
            f"{NLRI}.ipv6.addr": ORIGIN,
            f"{COMMUNITY}.esi.rt": "11:22:33:44:55:66",
            "bgp.ext_com.stype_tr_evpn": "0x02,0x06",
            RAW: "0x0000010000000000",
        },
        beyond_gobgp="--df-algorithm 1",
    ),
    Route(
        "--evpn 5 10.9.0.0/16",
        "--sid fc00:0:1:f1f2:: --structure 32/16/16/0/16/48 --colors 9",
        {
            f"{NLRI}.ip.addr": "10.9.0.0",
            f"{NLRI}.prefix_len": 16,
            "bgp.update.path_attribute.mpls_label_value": 0xF1F200,
            **service(L3, "fc00:0:1::", END_DT4, "32/16/16/0/16/48"),
        },
    ),
    Route(
        "--evpn 5 fd00:9::/32",
        "--sid fc00:0:1:f3:: --structure 32/16/16/0 --gateway fd00::2",
        {
            f"{NLRI}.ipv6.addr": "fd00:9::",
            f"{NLRI}.prefix_len": 32,
            f"{NLRI}.ipv6.gtw_addr": "fd00::2",
            **service(L3, "fc00:0:1:f3::", END_DT6, "32/16/16/0/0/0"),
        },
    ),
]
MULTICAST_ROUTES = [
    Route(
        f"--evpn 6 --source 10.0.0.1 --group 232.1.1.1 --originator {ORIGIN}",
        "--versions 3",
        {
            "bgp.mcast_vpn_nlri_source_addr_ipv4": "10.0.0.1",
            "bgp.mcast_vpn_nlri_group_addr_ipv4": "232.1.1.1",
            f"{NLRI}.or_addr_ipv6": ORIGIN,
            f"{NLRI}.igmp_mc_flags": "0x04",
        },
    ),
    Route(
        f"--evpn 7 --esi {ESI} --group ff3e::1 --originator {ORIGIN}",
        "--versions 1,2 --flags exclude --evi-target 65000:100",
        {
            f"{NLRI}.esi": ESI,
            "bgp.mcast_vpn_nlri_source_length": 0,
            "bgp.mcast_vpn_nlri_group_addr_ipv6": "ff3e::1",
            f"{NLRI}.igmp_mc_flags": "0x0b",
            "bgp.ext_com.stype_tr_evpn": "0x02,0x0a",
            RAW: "0x0000fde800000064",
        },
    ),
    Route(
        f"--evpn 8 --esi {ESI} --ethernet-tag 7 --group 239.1.1.1 --originator {ORIGIN}",
        "--versions 2 --max-response-time 25 --evi-target 65000:100",
        {
            f"{NLRI}.etag": 7,
            "bgp.mcast_vpn_nlri_group_addr_ipv4": "239.1.1.1",
            f"{NLRI}.igmp_mc_flags": "0x02",
        },
    ),
]


def speaker(lab: Lab, number: int, hub: GoBgp | Sidway) -> Sidway:
    """A sidway that only speaks BGP, on a link to `hub`, which has yet to name it as a neighbor."""
    sidway = lab.add(Sidway(lab.node(f"speaker{number}"), router_id(number)))
    lab.link(sidway.node, "eth0", hub.node, sidway.node.name)
    sidway.node.address("eth0", f"2001:db8:{number}::1/64")
    hub.node.address(sidway.node.name, f"2001:db8:{number}::2/64")
    sidway.add_neighbor(f"2001:db8:{number}::2", families=["evpn"])
    return sidway


def contents(sidway: Sidway, selection: str) -> list[Table]:
    """The routes, without what a reflector adds and what is the holder's own view."""
    own = {"neighbor", "injected", "status", "reason", "originator_id", "cluster_list"}
    routes = sorted(sidway.show(f"routes {selection}"), key=lambda route: route["prefix"])
    return [{key: value for key, value in route.items() if key not in own} for route in routes]


@scenario()
def gobgp_reflects_evpn(lab: Lab) -> None:
    """Injected EVPN routes of types 1 to 5 cross a GoBGP reflector intact, and are withdrawn."""
    reflector = lab.add(GoBgp(lab.node("rr"), router_id(9)))
    near, far = (speaker(lab, number, reflector) for number in (1, 2))
    for number in (1, 2):
        reflector.add_neighbor(f"2001:db8:{number}::1", ["evpn"], client=True)
    lab.start()
    near.await_established("2001:db8:1::2")
    for route in UNICAST_ROUTES:
        route.announce(near)
    sent = contents(near, "--neighbor 2001:db8:1::2 --advertised")
    equal(len(sent), len(UNICAST_ROUTES))
    becomes(lambda: contents(far, ""), sent)

    for route in UNICAST_ROUTES:
        near.cli(f"withdraw --rd 65000:9 {route.key}")
    becomes(lambda: far.show("routes"), [])
    equal([n["sessions"] for sidway in (near, far) for n in sidway.show("neighbors")], [1, 1])


@scenario()
def tshark_reads_evpn(lab: Lab) -> None:
    """tshark finds no fault in EVPN routes of all eight types, and the fields that we meant."""
    far = lab.add(Sidway(lab.node("far"), router_id(9)))
    far.add_neighbor("2001:db8:1::1", families=["evpn"], passive=True)
    near = speaker(lab, 1, far)
    link = lab.capture(near.node, "eth0")
    lab.start()
    near.await_established("2001:db8:1::2")
    routes = UNICAST_ROUTES + MULTICAST_ROUTES
    for count, route in enumerate(routes, 1):
        route.announce(near, route.beyond_gobgp)
        # So that each has a frame of its own.
        becomes(lambda: len(far.show("routes")), count)

    names = sorted({f"{NLRI}.rt", f"{NLRI}.rd", *(name for r in routes for name in r.fields)})
    for route, row in zip(routes, link.fields(NLRI, *names), strict=True):
        found = dict(zip(names, row, strict=True))
        meant = {f"{NLRI}.rt": route.key.split()[1], f"{NLRI}.rd": "0000fde800000009"}
        meant.update({name: str(value) for name, value in route.fields.items()})
        equal({name: found[name] for name in meant}, meant)
    # tshark shows the route type as this field's value, so only its octet can be checked.
    equal(link.count(f"@{NLRI}.igmp_mc_max_resp_time == 25"), 1)
    equal(link.fields(f"bgp && {COMPLAINT}", "frame.number", "_ws.expert.message"), [])
