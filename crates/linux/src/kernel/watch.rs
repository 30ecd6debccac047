//! What others do to the host's network. A notification only says what to read again.

use std::future::poll_fn;
use std::io;

use libc::{BPF_JEQ, BPF_W, RTM_DELROUTE, RTM_DELRULE, RTM_NEWROUTE, RTM_NEWRULE};
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{AsyncSocket, TokioSocket};
use socket2::SockRef;

use super::channel::{DATAGRAM, Reply, replies};
use super::mirror::{is_our_id, is_our_metric};
use super::object::{MAIN_TABLE, Nexthop, Place};
use crate::bpf::{PASS, Program};

const GROUPS: [u32; 10] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_NEXTHOP,
];
/// Where a message's header has the port that caused it.
const PORT: u32 = 12;
/// A flood of notifications must not keep us from all else.
const MOST_AT_ONCE: usize = 1024;

/// What may have changed. Each includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum News {
    /// The others' routes in the main table.
    Underlay,
    /// Our routes, nexthops or rules.
    Entries,
    /// Linux removes routes and nexthops with their link or address, and does not always say so.
    Links,
}

pub(super) struct Watch {
    socket: TokioSocket,
    buffer: Vec<u8>,
}

impl Watch {
    /// It does not hear of what `our_port` does, or every large batch would overflow it.
    pub(super) fn open(our_port: u32) -> io::Result<Self> {
        let mut socket = TokioSocket::new(NETLINK_ROUTE)?;
        socket.socket_mut().bind_auto()?;
        let mut filter = Program::default();
        filter.load(BPF_W, PORT).end_if(BPF_JEQ, our_port.to_be(), 0).end(PASS);
        SockRef::from(socket.socket_ref()).attach_filter(&filter.for_socket())?;
        GROUPS.into_iter().try_for_each(|group| socket.socket_ref().add_membership(group))?;
        Ok(Self { socket, buffer: Vec::with_capacity(DATAGRAM) })
    }

    pub(super) async fn next(&mut self) -> io::Result<Option<News>> {
        self.buffer.clear();
        let received = poll_fn(|context| self.socket.poll_recv(context, &mut self.buffer)).await;
        self.understand(received)
    }

    /// What has arrived by now.
    pub(super) fn take(&mut self) -> io::Result<Option<News>> {
        let mut news = None;
        for _ in 0..MOST_AT_ONCE {
            self.buffer.clear();
            match self.socket.socket_ref().recv(&mut self.buffer, 0) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                received => news = news.max(self.understand(received.map(drop))?),
            }
        }
        Ok(news)
    }

    fn understand(&self, received: io::Result<()>) -> io::Result<Option<News>> {
        match received {
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                tracing::debug!("netlink has overflowed; reading everything again");
                Ok(Some(News::Links))
            }
            received => received.map(|()| replies(&self.buffer).filter_map(meaning).max()),
        }
    }
}

fn meaning(notification: Reply<'_>) -> Option<News> {
    match notification.kind {
        // One that replaces ours has its metric, but need not have its mark.
        RTM_NEWROUTE | RTM_DELROUTE => match Place::read(notification.body)? {
            (place, ours) if ours.is_some() || is_our_metric(place.metric) => Some(News::Entries),
            (place, _) => (place.table == MAIN_TABLE).then_some(News::Underlay),
        },
        Nexthop::NEW | Nexthop::DELETE => {
            let is_ours = is_our_id(Nexthop::read_id(notification.body)?);
            Some(if is_ours { News::Entries } else { News::Underlay })
        }
        RTM_NEWRULE | RTM_DELRULE => Some(News::Entries),
        _ => Some(News::Links),
    }
}
