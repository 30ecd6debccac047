//! TCP-MD5 (RFC 2385) and GTSM (RFC 5082).

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use ipnet::IpNet;
use libc::c_int;
use socket2::{Domain, SockRef};

use super::set_option;

const FLAG_PREFIX: u8 = 1;

/// `struct tcp_md5sig`.
#[repr(C)]
struct Md5Key {
    address: [u8; 128],
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: c_int,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

/// Sets the key for the peers in a prefix. An empty key removes it.
pub fn set_md5_key(socket: impl AsFd, peers: IpNet, key: &[u8]) -> io::Result<()> {
    let mut address = [0; 128];
    let domain = SockRef::from(&socket).domain()?;
    address[..2].copy_from_slice(&(c_int::from(domain) as u16).to_ne_bytes());
    match (peers.network(), domain == Domain::IPV6) {
        (IpAddr::V4(peer), false) => address[4..8].copy_from_slice(&peer.octets()),
        (IpAddr::V4(peer), true) => address[8..24].copy_from_slice(&peer.to_ipv6_mapped().octets()),
        (IpAddr::V6(peer), true) => address[8..24].copy_from_slice(&peer.octets()),
        // Such a peer cannot connect to this socket.
        (IpAddr::V6(_), false) => return Ok(()),
    }
    let (prefix_length, key_length) = (peers.prefix_len(), key.len() as u16);
    let mut option = Md5Key {
        address,
        flags: FLAG_PREFIX,
        prefix_length,
        key_length,
        interface: 0,
        key: [0; _],
    };
    option.key.get_mut(..key.len()).ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(key);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG_EXT, &option)
}

/// Sets the TTL of what is sent, and the least that what is received must have.
pub fn set_ttl(socket: impl AsFd, ttl: u8, least: Option<u8>) -> io::Result<()> {
    let (ttl, least) = (c_int::from(ttl), c_int::from(least.unwrap_or(0)));
    // An IPv6 socket may be carrying IPv4, so it gets both.
    set_option(&socket, libc::IPPROTO_IP, libc::IP_TTL, &ttl)?;
    set_option(&socket, libc::IPPROTO_IP, libc::IP_MINTTL, &least)?;
    if SockRef::from(&socket).domain()? == Domain::IPV6 {
        set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS, &ttl)?;
        set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_MINHOPCOUNT, &least)?;
    }
    Ok(())
}
