//! Links, addresses, routes and traffic filters over rtnetlink, in the terms that we need.

use std::io;
use std::net::IpAddr;

use futures_util::{Stream, StreamExt, TryStreamExt};
use ipnet::IpNet;
use rtnetlink::packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressProtocol,
};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteNextHop, RouteNextHopFlags,
    RouteProtocol, RouteType, RouteVia,
};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use rtnetlink::{Handle, LinkUnspec, MulticastGroup};
use sidway_fib::Mac;

/// Marks the routes and addresses that are ours. FRR has 186 to 198.
const PROTOCOL: u8 = 205;
/// Behind the host's own routes, so that a management default route keeps working.
const METRIC: u32 = 4096;
/// Marks the traffic filters that are ours.
const FILTER_PRIORITY: u16 = 196;
const CLSACT: TcHandle = TcHandle { major: 0xffff, minor: 0xfff1 };

pub(crate) struct Netlink(Handle);

pub(crate) struct HostLink {
    pub(crate) index: u32,
    pub(crate) name: String,
    pub(crate) enabled: bool,
    pub(crate) up: bool,
    pub(crate) mtu: u32,
    pub(crate) is_loopback: bool,
    /// Only Ethernet links have one.
    pub(crate) mac: Option<Mac>,
}

pub(crate) struct HostAddress {
    pub(crate) index: u32,
    pub(crate) address: IpNet,
    pub(crate) ours: bool,
}

/// An interface's index, and a gateway unless the destination is on the link.
pub(crate) type Way = (u32, Option<IpAddr>);

/// A unicast route of the main table.
pub(crate) struct HostRoute {
    pub(crate) prefix: IpNet,
    pub(crate) metric: u32,
    pub(crate) ways: Vec<Way>,
    pub(crate) ours: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Hook {
    Ingress = 0xfff2,
    Egress = 0xfff3,
}

pub(crate) enum News {
    /// Links or addresses have changed, or messages were lost.
    Links,
    Routes,
    OurRouteRemoved(IpNet),
    /// From the link with this index. It may have been ours.
    FilterRemoved(u32),
}

/// Tells when something may have changed.
pub(crate) fn watch() -> io::Result<impl Stream<Item = News> + Unpin> {
    use MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Ipv6Ifaddr, Ipv6Route, Link, Tc};
    let (connection, _, messages) = rtnetlink::new_multicast_connection(&[
        Link, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route, Tc,
    ])?;
    tokio::spawn(connection);
    Ok(messages.filter_map(|(message, _)| {
        std::future::ready(match message.payload {
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewRoute(route)) => {
                read_route(&route).filter(|route| !route.ours).map(|_| News::Routes)
            }
            NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelRoute(route)) => {
                read_route(&route)
                    .map(|r| if r.ours { News::OurRouteRemoved(r.prefix) } else { News::Routes })
            }
            NetlinkPayload::InnerMessage(
                RouteNetlinkMessage::DelTrafficFilter(removed)
                | RouteNetlinkMessage::DelQueueDiscipline(removed),
            ) => Some(News::FilterRemoved(removed.header.index as u32)),
            _ => Some(News::Links),
        })
    }))
}

fn failure(error: rtnetlink::Error) -> io::Error {
    match error {
        rtnetlink::Error::NetlinkError(message) => message.to_io(),
        other => io::Error::other(other),
    }
}

impl Netlink {
    /// Talks to the namespace of the calling thread.
    pub(crate) fn open() -> io::Result<Self> {
        let (connection, handle, _) = rtnetlink::new_connection()?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    pub(crate) async fn links(&self) -> io::Result<Vec<HostLink>> {
        self.0
            .link()
            .get()
            .execute()
            .map_ok(|link| read_link(&link))
            .try_collect()
            .await
            .map_err(failure)
    }

    pub(crate) async fn enable(&self, index: u32) -> io::Result<()> {
        self.0
            .link()
            .set(LinkUnspec::new_with_index(index).up().build())
            .execute()
            .await
            .map_err(failure)
    }

    pub(crate) async fn addresses(&self) -> io::Result<Vec<HostAddress>> {
        let read = |message| std::future::ready(Ok(read_address(&message)));
        self.0.address().get().execute().try_filter_map(read).try_collect().await.map_err(failure)
    }

    /// The address is usable at once: there is no duplicate address detection.
    pub(crate) async fn add_address(&self, index: u32, address: IpNet) -> io::Result<()> {
        let mut request = self.0.address().add(index, address.addr(), address.prefix_len());
        request.message_mut().header.flags |= AddressHeaderFlags::Nodad;
        request
            .message_mut()
            .attributes
            .push(AddressAttribute::Protocol(AddressProtocol::Other(PROTOCOL)));
        request.execute().await.map_err(failure)
    }

    pub(crate) async fn remove_address(&self, index: u32, address: IpNet) -> io::Result<()> {
        let mut message = AddressMessage::default();
        (message.header.family, message.header.index) = (family(address), index);
        message.header.prefix_len = address.prefix_len();
        message.attributes = vec![
            AddressAttribute::Local(address.addr()),
            AddressAttribute::Address(address.addr()),
        ];
        self.0.address().del(message).execute().await.map_err(failure)
    }

    pub(crate) async fn routes(&self) -> io::Result<Vec<HostRoute>> {
        let read = |message| std::future::ready(Ok(read_route(&message)));
        let all = self.0.route().get(RouteMessage::default()).execute();
        all.try_filter_map(read).try_collect().await.map_err(failure)
    }

    /// Adds a route of ours, or replaces it.
    pub(crate) async fn set_route(&self, prefix: IpNet, ways: &[Way]) -> io::Result<()> {
        let mut message = route_message(prefix);
        let gateway = |gateway: IpAddr| match gateway {
            IpAddr::V6(gateway) if prefix.addr().is_ipv4() => {
                RouteAttribute::Via(RouteVia::Inet6(gateway))
            }
            _ => RouteAttribute::Gateway(route_address(gateway)),
        };
        if let [(index, via)] = *ways {
            message
                .attributes
                .extend([RouteAttribute::Oif(index)].into_iter().chain(via.map(gateway)));
        } else {
            let hop = |&(index, via): &Way| {
                let mut hop = RouteNextHop::default();
                (hop.interface_index, hop.attributes) =
                    (index, via.map(gateway).into_iter().collect());
                hop
            };
            message.attributes.push(RouteAttribute::MultiPath(ways.iter().map(hop).collect()));
        }
        self.0.route().add(message).replace().execute().await.map_err(failure)
    }

    pub(crate) async fn remove_route(&self, prefix: IpNet) -> io::Result<()> {
        match self.0.route().del(route_message(prefix)).execute().await.map_err(failure) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
            result => result,
        }
    }

    /// Has a classic BPF program decide the fate of each frame at a hook (tc-bpf(8)).
    pub(crate) async fn set_filter(
        &self,
        index: u32,
        hook: Hook,
        program: Vec<u8>,
    ) -> io::Result<()> {
        const OPTIONS: u16 = 2;
        const OPS_LENGTH: u16 = 4;
        const OPS: u16 = 5;
        const FLAGS: u16 = 8;
        const DIRECT_ACTION: u32 = 1;

        let mut qdisc = TcMessage::with_index(index as i32);
        (qdisc.header.handle, qdisc.header.parent) = (TcHandle { minor: 0, ..CLSACT }, CLSACT);
        qdisc.attributes.push(TcAttribute::Kind("clsact".to_owned()));
        self.request(RouteNetlinkMessage::NewQueueDiscipline(qdisc), NLM_F_CREATE).await?;

        let options = [
            DefaultNla::new(OPS_LENGTH, ((program.len() / 8) as u16).to_ne_bytes().into()),
            DefaultNla::new(OPS, program),
            DefaultNla::new(FLAGS, DIRECT_ACTION.to_ne_bytes().into()),
        ];
        let mut nested = vec![0; options.as_slice().buffer_len()];
        options.as_slice().emit(&mut nested);
        let mut filter = filter_message(index, hook);
        filter.attributes.push(TcAttribute::Other(DefaultNla::new(OPTIONS, nested)));
        self.request(RouteNetlinkMessage::NewTrafficFilter(filter), NLM_F_CREATE).await
    }

    /// Removes our filter from a hook, if it has one.
    pub(crate) async fn remove_filter(&self, index: u32, hook: Hook) {
        let message = RouteNetlinkMessage::DelTrafficFilter(filter_message(index, hook));
        let _absent = self.request(message, 0).await;
    }

    async fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let mut replies = self.0.clone().request(request).map_err(failure)?;
        while let Some(reply) = replies.next().await {
            if let NetlinkPayload::Error(error) = reply.payload
                && error.code.is_some()
            {
                return Err(error.to_io());
            }
        }
        Ok(())
    }
}

fn filter_message(index: u32, hook: Hook) -> TcMessage {
    let mut filter = TcMessage::with_index(index as i32);
    (filter.header.handle, filter.header.parent) =
        (1.into(), TcHandle { minor: hook as u16, ..CLSACT });
    filter.header.info =
        u32::from(FILTER_PRIORITY) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    filter.attributes.push(TcAttribute::Kind("bpf".to_owned()));
    filter
}

fn family(prefix: IpNet) -> AddressFamily {
    if prefix.addr().is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn route_address(address: IpAddr) -> RouteAddress {
    match address {
        IpAddr::V4(address) => RouteAddress::Inet(address),
        IpAddr::V6(address) => RouteAddress::Inet6(address),
    }
}

fn route_message(prefix: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    let header = &mut message.header;
    (header.address_family, header.destination_prefix_length) =
        (family(prefix), prefix.prefix_len());
    (header.table, header.kind) = (RouteHeader::RT_TABLE_MAIN, RouteType::Unicast);
    header.protocol = RouteProtocol::Other(PROTOCOL);
    message.attributes = vec![
        RouteAttribute::Destination(route_address(prefix.addr())),
        RouteAttribute::Priority(METRIC),
    ];
    message
}

fn read_link(message: &LinkMessage) -> HostLink {
    let header = &message.header;
    let mut link = HostLink {
        index: header.index,
        name: String::new(),
        enabled: header.flags.contains(LinkFlags::Up),
        up: header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        mtu: 0,
        is_loopback: header.flags.contains(LinkFlags::Loopback),
        mac: None,
    };
    for attribute in &message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name.clone_from(name),
            LinkAttribute::Mtu(mtu) => link.mtu = *mtu,
            LinkAttribute::Address(mac) if header.link_layer_type == LinkLayerType::Ether => {
                link.mac = mac.as_slice().try_into().ok().map(Mac);
            }
            _ => {}
        }
    }
    link
}

fn read_address(message: &AddressMessage) -> Option<HostAddress> {
    let (mut address, mut ours) = (None, false);
    for attribute in &message.attributes {
        match attribute {
            // With a peer address, `Address` is the peer's.
            AddressAttribute::Local(local) => address = Some(*local),
            AddressAttribute::Address(any) => address = address.or(Some(*any)),
            AddressAttribute::Protocol(protocol) => {
                ours = *protocol == AddressProtocol::Other(PROTOCOL)
            }
            _ => {}
        }
    }
    let address = IpNet::new(address?, message.header.prefix_len).ok()?;
    Some(HostAddress { index: message.header.index, address, ours })
}

fn read_route(message: &RouteMessage) -> Option<HostRoute> {
    let header = &message.header;
    let plain = header.source_prefix_length == 0 && header.tos == 0;
    (header.table == RouteHeader::RT_TABLE_MAIN && header.kind == RouteType::Unicast && plain)
        .then_some(())?;
    let mut destination = match header.address_family {
        AddressFamily::Inet => IpAddr::from([0; 4]),
        AddressFamily::Inet6 => IpAddr::from([0; 16]),
        _ => return None,
    };
    let (mut metric, mut ways) = (0, Vec::new());
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(address) => destination = read_route_address(address)?,
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::Oif(index) => ways.extend(read_way(*index, &message.attributes)),
            RouteAttribute::MultiPath(hops) => {
                let alive = hops.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
                ways.extend(alive.filter_map(|hop| read_way(hop.interface_index, &hop.attributes)));
            }
            _ => {}
        }
    }
    let prefix = IpNet::new(destination, header.destination_prefix_length).ok()?;
    Some(HostRoute {
        prefix,
        metric,
        ways,
        ours: header.protocol == RouteProtocol::Other(PROTOCOL),
    })
}

/// `None` for a way that has an encapsulation of the kernel's, which the engine would not add.
fn read_way(index: u32, attributes: &[RouteAttribute]) -> Option<Way> {
    let mut gateway = None;
    for attribute in attributes {
        match attribute {
            RouteAttribute::Gateway(address) => gateway = read_route_address(address),
            RouteAttribute::Via(RouteVia::Inet6(address)) => gateway = Some((*address).into()),
            RouteAttribute::Encap(_) => return None,
            _ => {}
        }
    }
    Some((index, gateway))
}

fn read_route_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}
