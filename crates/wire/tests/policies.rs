//! SR Policy routes against literal octets (RFC 9830, RFC 9012).

use proptest::prelude::*;
use sidway_wire::*;

const SID: &str = "fc000000000300010000000000000000";
const ADDRESS: &str = "20010db8000000000000000000000002";
/// Distinguisher 7, colour 100, endpoint 10.0.0.1, by way of an IPv6 next hop.
const REACH: &str =
    "800e22 000149 10 20010db8000000000000000000000002 00 60 00000007 00000064 0a000001";

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn long(head: &str, value: &str) -> String {
    format!("{head} {:04x} {value}", octets(value).len())
}

fn tunnel(sub_tlvs: &str) -> String {
    long("d017", &long("000f", sub_tlvs))
}

fn decode(attributes: &str) -> Result<Update, ErrorKind> {
    let body = long("0000", &format!("400101 00 400200 {attributes}"));
    let message = format!("{} {:04x} 02 {body}", "ff".repeat(16), 19 + octets(&body).len());
    match Message::decode(&mut &octets(&message)[..], Codec::default()) {
        Ok(Some(Message::Update(update))) => Ok(update),
        Ok(other) => panic!("{other:?}"),
        Err(error) => Err(error.notification.kind),
    }
}

fn path(sub_tlvs: &str) -> CandidatePath {
    let update = decode(&format!("{REACH} {}", tunnel(sub_tlvs))).unwrap();
    update.announced[0].attributes.tunnel.as_ref().unwrap().candidate_path().unwrap()
}

fn sid() -> std::net::Ipv6Addr {
    "fc00:0:3:1::".parse().unwrap()
}

#[test]
fn the_key_is_distinguisher_color_and_endpoint_with_a_next_hop_of_either_version() {
    let ipv6 = format!("800e22 000249 04 c0000201 00 c0 00000008 00000065 {ADDRESS}");
    for (reach, key, next_hop) in [
        (REACH, "100,10.0.0.1 distinguisher 7", "2001:db8::2"),
        (&ipv6, "101,2001:db8::2 distinguisher 8", "192.0.2.1"),
    ] {
        let update = decode(&format!("{reach} {}", tunnel(""))).unwrap();
        let Announcement { attributes, routes } = &update.announced[0];
        assert_eq!(routes[0].nlri.to_string(), key);
        assert_eq!(attributes.next_hop.address.to_string(), next_hop);
    }
    let wrong_length = REACH.replace(" 60 ", " 5f ");
    assert_eq!(
        decode(&format!("{wrong_length} {}", tunnel(""))),
        Err(ErrorKind::OPTIONAL_ATTRIBUTE)
    );
}

#[test]
fn what_we_write_is_exactly_this_with_long_lengths_from_type_128() {
    let structure = SidStructure::from_octets([32, 16, 16, 0, 0, 0]);
    let binding =
        PolicySid { address: sid(), behavior: Some((Behavior::END_B6_ENCAPS, structure)) };
    let written = CandidatePath {
        preference: Some(200),
        name: Some("a".to_owned()),
        policy_name: Some("bc".to_owned()),
        binding_sids: vec![binding],
        drop_upon_invalid: true,
        lists: vec![
            SegmentList { weight: Some(3), segments: vec![sid().into()] },
            SegmentList { weight: None, segments: vec![PolicySegment::Label(16001)] },
        ],
        ..CandidatePath::default()
    };
    let sub_tlvs = format!(
        "0c06 0000 000000c8  141a 6000 {SID} 000e 0000 20101000  80001d 00 0906 0000 00000003 \
         0d12 0000 {SID}  800009 00 0106 0000 03e810ff  810002 00 61  820003 00 6263"
    );
    assert_eq!(TunnelEncapsulation::new(&written).as_bytes(), octets(&long("000f", &sub_tlvs)));
    assert_eq!(path(&sub_tlvs), written);
}

#[test]
fn the_first_of_a_kind_counts_and_generic_sub_tlvs_are_ignored() {
    let list = long("80", "00 0906 0000 00000002 0901 00  0e02 0000");
    let found = path(&format!("0c06 0000 00000005 0c01 00 0401 00 0e03 000001 {list} 6300 c80000"));
    assert_eq!((found.preference, &found.unknown[..]), (Some(5), &[99, 200][..]));
    assert_eq!(
        found.lists,
        [SegmentList { weight: Some(2), segments: vec![PolicySegment::Other(14)] }]
    );

    let old_style = path(&format!("0d12 c000 {SID}"));
    assert!(old_style.specified_binding_only && old_style.drop_upon_invalid);
    assert_eq!(old_style.binding_sids, [PolicySid { address: sid(), behavior: None }]);
}

#[test]
fn a_malformed_policy_is_withdrawn_and_the_session_stays() {
    for attribute in [
        String::new(),
        long("d017", ""),
        long("9017", "000f 0000"),
        long("d017", "000f 0000 000f 0000"),
        long("d017", "0008 0000"),
        long("d017", "000f 0009 00"),
        tunnel("0c06 0000"),
        tunnel("0c05 0000 000000"),
        tunnel("0d03 000000"),
        tunnel("1402 0000"),
        tunnel("80 01 00"),
        tunnel("800000"),
        tunnel("810000"),
        tunnel(&long("80", "00 0d12 0000")),
        tunnel(&long("80", &format!("00 0d13 0000 {SID} 00"))),
    ] {
        let update = decode(&format!("{REACH} {attribute}")).unwrap();
        assert_eq!((update.announced.len(), update.withdrawn.len()), (0, 1), "{attribute}");
        assert_eq!(update.faults[0].attribute, "TUNNEL_ENCAPSULATION");
    }
}

#[test]
fn the_color_only_bits_are_read_and_the_reserved_type_is_the_plain_one() {
    let shown = [0x00, 0x40, 0x80, 0xc0, 0x3f]
        .map(|flags| ExtendedCommunity([3, 11, flags, 0xff, 0, 0, 0, 9]).to_string());
    let only = ["", "(null-endpoint)", "(any-endpoint)", "", ""];
    assert_eq!(shown, only.map(|only| format!("color:9{only}")));
    let any = Color { value: 9, only: Some(ColorOnly::AnyEndpoint) };
    assert_eq!(ExtendedCommunity::from(any).0, [3, 11, 0x80, 0, 0, 0, 0, 9]);
}

proptest! {
    #[test]
    fn any_sub_tlvs_are_withdrawn_or_relayed_unchanged(
        sub_tlvs in prop::collection::vec(
            (prop::sample::select(&[12u8, 13, 14, 15, 20, 99, 128, 129]), prop::collection::vec(0..20u8, 0..28)),
            0..3,
        )
    ) {
        let framed = sub_tlvs.iter().map(|(kind, value)| match kind {
            128.. => long(&format!("{kind:02x}"), &hex::encode(value)),
            _ => format!("{kind:02x} {:02x} {}", value.len(), hex::encode(value)),
        });
        let sub_tlvs: String = framed.collect();
        let update = decode(&format!("{REACH} {}", tunnel(&sub_tlvs))).unwrap();
        let mut again = Vec::new();
        Message::Update(update.clone()).encode(Codec::default(), &mut again);
        let is_intact = hex::encode(again).contains(&long("000f", &sub_tlvs).replace(' ', ""));
        prop_assert_eq!((is_intact, update.withdrawn.is_empty()), (update.faults.is_empty(), is_intact));
    }
}
