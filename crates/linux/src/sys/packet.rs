//! Packet sockets that read and write in batches, and report a frame's offloads (packet(7)).

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use libc::{SOL_PACKET, SOL_SOCKET, c_int};
use sidway_engine::{HEADROOM, Offload, Packet};
use socket2::{Domain, SockFilter, Socket, Type};

use super::{check, set_option};

const BATCH: usize = 64;
/// `struct virtio_net_hdr`, which comes before each frame.
const OFFLOAD_HEADER: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;
const SLOT: usize = HEADROOM + (1 << 16) + 128;
/// Takes a burst of a few milliseconds at full speed.
const SOCKET_BUFFER: c_int = 4 << 20;

pub(crate) struct PacketSocket(Socket);

impl PacketSocket {
    /// What it sends carries `mark`. It receives nothing until it is given a filter. With
    /// `bridged`, it can then get the frames for any MAC, and their tags.
    pub(crate) fn open(index: u32, mark: u32, bridged: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
        socket.set_mark(mark)?;
        set_option(&socket, SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        set_option(&socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
        set_option(&socket, SOL_PACKET, libc::PACKET_AUXDATA, &c_int::from(bridged))?;
        for (forced, plain) in
            [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
        {
            // Inside a user namespace, only the system's limit can be had.
            set_option(&socket, SOL_SOCKET, forced, &SOCKET_BUFFER)
                .or_else(|_| set_option(&socket, SOL_SOCKET, plain, &SOCKET_BUFFER))?;
        }
        // Neighbour solicitations go to groups that the host has not joined.
        let mode = if bridged { libc::PACKET_MR_PROMISC } else { libc::PACKET_MR_ALLMULTI };
        let (mr_ifindex, mr_type) = (index as c_int, mode as u16);
        let membership = libc::packet_mreq { mr_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
        set_option(&socket, SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &membership)?;
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: index as c_int,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the kernel reads `length` bytes, which is the size of `address`.
        check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })?;
        Ok(Self(socket))
    }

    pub(crate) fn set_filter(&self, program: &[SockFilter]) -> io::Result<()> {
        self.0.attach_filter(program)
    }

    /// The frames that the kernel has dropped for want of room since the last call.
    pub(crate) fn take_overflows(&self) -> u32 {
        let mut statistics = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of_val(&statistics) as libc::socklen_t;
        let (fd, value) = (self.0.as_raw_fd(), (&raw mut statistics).cast());
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `statistics`.
        unsafe { libc::getsockopt(fd, SOL_PACKET, libc::PACKET_STATISTICS, value, &mut length) };
        statistics.tp_drops
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Room for the one control message that a socket may be asked for. The kernel takes a frame's
/// outer tag off before anyone sees it, and this is where it goes.
#[repr(C)]
#[derive(Clone, Copy)]
struct Control {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

impl Control {
    // SAFETY: both are C structures, for which all zeros is a valid value.
    const NONE: Self = unsafe { std::mem::zeroed() };

    fn tag(&self) -> Option<[u8; 4]> {
        let libc::tpacket_auxdata { tp_status, tp_vlan_tpid, tp_vlan_tci, .. } = self.data;
        let tag = u32::from(tp_vlan_tpid) << 16 | u32::from(tp_vlan_tci);
        (tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag.to_be_bytes())
    }
}

/// Calls `recvmmsg` or `sendmmsg`, through `call`, with one message for each of `parts`.
fn transfer<'a>(
    parts: impl Iterator<Item = &'a mut [u8]>,
    controls: &mut [Control],
    call: impl FnOnce(*mut libc::mmsghdr, u32) -> c_int,
    mut done: impl FnMut(usize),
) -> io::Result<()> {
    // SAFETY: both are C structures, for which all zeros is a valid value.
    let (mut vectors, mut messages): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
        unsafe { std::mem::zeroed() };
    let mut count = 0;
    for ((vector, message), part) in vectors.iter_mut().zip(&mut messages).zip(parts) {
        *vector = libc::iovec { iov_base: part.as_mut_ptr().cast(), iov_len: part.len() };
        (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (vector, 1);
        count += 1;
    }
    for (message, control) in messages.iter_mut().zip(controls) {
        message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        message.msg_hdr.msg_control = std::ptr::from_mut(control).cast();
    }
    let transferred = check(call(messages.as_mut_ptr(), count))?;
    messages[..transferred as usize].iter().for_each(|message| done(message.msg_len as usize));
    Ok(())
}

pub(crate) struct ReceiveBatch {
    slots: Vec<u8>,
    lengths: Vec<usize>,
    controls: [Control; BATCH],
}

impl ReceiveBatch {
    pub(crate) fn new() -> Self {
        let (slots, lengths) = (vec![0; BATCH * SLOT], Vec::with_capacity(BATCH));
        Self { slots, lengths, controls: [Control::NONE; BATCH] }
    }

    pub(crate) fn read(&mut self, socket: &PacketSocket) -> io::Result<()> {
        self.controls[..self.lengths.len()].fill(Control::NONE);
        self.lengths.clear();
        let parts =
            self.slots.chunks_exact_mut(SLOT).map(|slot| &mut slot[HEADROOM - OFFLOAD_HEADER..]);
        // SAFETY: each message points at a slot and a control, which are borrowed for the whole call.
        let call = |messages, count| unsafe {
            libc::recvmmsg(
                socket.0.as_raw_fd(),
                messages,
                count,
                libc::MSG_TRUNC as _,
                std::ptr::null_mut(),
            )
        };
        transfer(parts, &mut self.controls, call, |length| self.lengths.push(length))
    }

    /// `None` stands for a frame that was too long for its slot.
    pub(crate) fn frames(&mut self) -> impl Iterator<Item = Option<(Packet<'_>, Offload)>> {
        let received = self.lengths.iter().zip(&self.controls);
        self.slots.chunks_exact_mut(SLOT).zip(received).map(|(slot, (length, control))| {
            let buffer = slot.get_mut(..HEADROOM + length.checked_sub(OFFLOAD_HEADER)?)?;
            let header = &buffer[HEADROOM - OFFLOAD_HEADER..];
            let field = |offset: usize| u16::from_ne_bytes([header[offset], header[offset + 1]]);
            let offload = Offload {
                checksum: (header[0] & NEEDS_CHECKSUM != 0).then(|| (field(6), field(8))),
                segment_size: if header[1] == 0 { 0 } else { field(4) },
                tag: control.tag(),
            };
            Some((Packet::new(buffer), offload))
        })
    }
}

#[derive(Default)]
pub(crate) struct SendBatch {
    octets: Vec<u8>,
    frames: Vec<Range<usize>>,
}

impl SendBatch {
    /// Returns whether the batch is now full.
    pub(crate) fn push(&mut self, frame: &[u8]) -> bool {
        let start = self.octets.len();
        self.octets.extend_from_slice(&[0; OFFLOAD_HEADER]);
        self.octets.extend_from_slice(frame);
        self.frames.push(start..self.octets.len());
        self.frames.len() >= BATCH
    }

    /// Empties the batch, and returns how many frames the kernel would not take.
    pub(crate) fn write(&mut self, socket: &PacketSocket) -> u64 {
        let (mut next, mut failed) = (0, 0);
        while let Some(first) = self.frames.get(next) {
            let mut rest = &mut self.octets[first.start..];
            let parts =
                self.frames[next..].iter().filter_map(|frame| rest.split_off_mut(..frame.len()));
            // SAFETY: each message points into our octets, which are borrowed for the whole call.
            let call = |messages, count| unsafe {
                libc::sendmmsg(socket.0.as_raw_fd(), messages, count, 0)
            };
            if transfer(parts, &mut [], call, |_| next += 1).is_err() {
                (next, failed) = (next + 1, failed + 1);
            }
        }
        self.octets.clear();
        self.frames.clear();
        failed
    }
}
