//! Sysctls, in a folder that stands for /proc/sys/net.

use std::fs;

use crate::kernel::sysctl::Sysctls;

/// Each with its value before, and while we run.
const HOST: [(&str, &str, &str); 8] = [
    ("ipv6/conf/all/forwarding", "0", "1"),
    ("ipv6/conf/mgmt/accept_ra", "1", "2"),
    ("ipv6/conf/lo/accept_ra", "0", "0"),
    ("ipv6/conf/lo/disable_ipv6", "0", "0"),
    ("ipv4/conf/all/rp_filter", "1", "0"),
    ("ipv4/conf/mgmt/rp_filter", "0", "1"),
    ("ipv4/conf/lo/rp_filter", "2", "2"),
    ("vrf/strict_mode", "0", "1"),
];

#[test]
fn other_links_keep_their_behavior_and_all_is_put_back() {
    let root = tempfile::tempdir().unwrap();
    let path = |name| root.path().join(name);
    for (name, before, _) in HOST {
        fs::create_dir_all(path(name).parent().unwrap()).unwrap();
        fs::write(path(name), before).unwrap();
    }
    let values = || HOST.map(|(name, ..)| fs::read_to_string(path(name)).unwrap());
    let mut sysctls = Sysctls::under(root.path());
    sysctls.set_for_host().unwrap();
    assert_eq!(values(), HOST.map(|(.., running)| running));
    sysctls.restore_all();
    assert_eq!(values(), HOST.map(|(_, before, _)| before));

    fs::remove_file(path("vrf/strict_mode")).unwrap();
    let cause = sysctls.set_for_host().unwrap_err();
    assert!(cause.starts_with("cannot set sysctl net.vrf.strict_mode=1: "), "{cause}");
}
