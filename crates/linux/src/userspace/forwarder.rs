//! The thread that owns the engine and its sockets.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use sidway_engine::{DropReason, Engine, Sink};
use sidway_fib::{Change, Event, InterfaceId, Key, Link, Probe, Refusal, TableId};
use tokio::sync::mpsc::UnboundedSender;

use crate::sys::packet::{PacketSocket, ReceiveBatch, SendBatch};
use crate::sys::poll::Poll;

/// How many packets are read from a VRF's host stack in one turn.
const STACK_BATCH: usize = 64;

pub(super) enum Command {
    /// With what the host has refused of them.
    Apply(Vec<Change>, Vec<Refusal>),
    /// The links of the last changes have been reported, so their answer can follow.
    Answer,
    Link {
        interface: InterfaceId,
        link: Option<Link>,
        shared: bool,
        socket: Option<Arc<PacketSocket>>,
    },
    /// A TUN device that leads to the table's host stack.
    Stack(TableId, File),
    Counters,
    Trace(Probe),
}

/// The thread ends when this is dropped.
pub(super) struct Handle {
    commands: mpsc::Sender<Command>,
    bell: UnixDatagram,
}

impl Handle {
    pub(super) fn send(&self, command: Command) {
        // A thread that is gone has said so, and a bell that is full is ringing.
        let _ = self.commands.send(command);
        let _ = self.bell.send(&[0]);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.commands = mpsc::channel().0;
        let _ = self.bell.send(&[0]);
    }
}

pub(super) fn spawn(seed: u64, events: UnboundedSender<Event>) -> io::Result<Handle> {
    let ((commands, inbox), (bell, ear)) = (mpsc::channel(), UnixDatagram::pair()?);
    bell.set_nonblocking(true)?;
    ear.set_nonblocking(true)?;
    std::thread::Builder::new().name("forwarder".to_owned()).spawn(move || {
        let mut forwarder = Forwarder {
            engine: Engine::new(seed),
            outputs: Outputs::default(),
            events,
            answer: None,
        };
        if let Err(error) = forwarder.run(&inbox, &ear) {
            forwarder.report(Event::Stopped(Some(format!("cannot wait for frames: {error}"))));
        }
    })?;
    Ok(Handle { commands, bell })
}

struct Forwarder {
    engine: Engine,
    outputs: Outputs,
    events: UnboundedSender<Event>,
    answer: Option<Event>,
}

#[derive(Default)]
struct Outputs {
    ports: BTreeMap<InterfaceId, (Arc<PacketSocket>, SendBatch)>,
    stacks: BTreeMap<TableId, File>,
    failed: u64,
}

#[derive(Clone, Copy)]
enum Input {
    Port(InterfaceId),
    Stack(TableId),
}

impl Sink for Outputs {
    fn transmit(&mut self, interface: InterfaceId, frame: &[u8]) {
        match self.ports.get_mut(&interface) {
            Some((socket, batch)) => {
                self.failed += if batch.push(frame) { batch.write(socket) } else { 0 }
            }
            None => self.failed += 1,
        }
    }

    fn deliver(&mut self, table: TableId, packet: &[u8]) -> bool {
        self.stacks.get_mut(&table).is_some_and(|tun| tun.write(packet).is_ok())
    }
}

impl Forwarder {
    fn run(&mut self, inbox: &mpsc::Receiver<Command>, ear: &UnixDatagram) -> io::Result<()> {
        let (mut poll, mut frames, mut ready) = (Poll::default(), ReceiveBatch::new(), Vec::new());
        let mut packet = vec![0; u16::MAX.into()];
        loop {
            // One command for each round of frames, so that neither starves the other.
            let timeout = match inbox.try_recv() {
                Ok(command) => {
                    self.obey(command);
                    Some(Duration::ZERO)
                }
                Err(mpsc::TryRecvError::Disconnected) => return Ok(()),
                Err(mpsc::TryRecvError::Empty) => {
                    self.engine.deadline().map(|at| at.saturating_duration_since(Instant::now()))
                }
            };
            let Outputs { ports, stacks, .. } = &self.outputs;
            let fds = ports
                .values()
                .map(|(socket, _)| socket.as_fd())
                .chain(stacks.values().map(File::as_fd));
            poll.wait(fds.chain([ear.as_fd()]), timeout)?;
            let inputs = ports
                .keys()
                .map(|id| Input::Port(*id))
                .chain(stacks.keys().map(|id| Input::Stack(*id)));
            ready.extend(
                inputs.zip(poll.ready()).filter_map(|(input, is_ready)| is_ready.then_some(input)),
            );
            if poll.ready().last() == Some(true) {
                while ear.recv(&mut [0]).is_ok() {}
            }

            let now = Instant::now();
            for input in ready.drain(..) {
                match input {
                    Input::Port(interface) => self.read_port(interface, &mut frames, now),
                    Input::Stack(table) => self.read_stack(table, &mut packet, now),
                }
            }
            self.engine.handle_timeout(now, &mut self.outputs);
            let failed: u64 =
                self.outputs.ports.values_mut().map(|(socket, batch)| batch.write(socket)).sum();
            self.engine.count_drops(
                DropReason::SendFailed,
                failed + std::mem::take(&mut self.outputs.failed),
            );
        }
    }

    fn read_port(&mut self, interface: InterfaceId, frames: &mut ReceiveBatch, now: Instant) {
        match frames.read(&self.outputs.ports[&interface].0) {
            // The kernel has dropped a frame whose offload it could not describe.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                self.engine.count_drops(DropReason::Offload, 1)
            }
            // The link went down, which netlink reports as well.
            Err(_) | Ok(()) => {}
        }
        for frame in frames.frames() {
            match frame {
                Some((frame, offload)) => {
                    self.engine.receive(interface, frame, offload, now, &mut self.outputs)
                }
                None => self.engine.count_drops(DropReason::Offload, 1),
            }
        }
    }

    fn read_stack(&mut self, table: TableId, packet: &mut [u8], now: Instant) {
        for _ in 0..STACK_BATCH {
            let Ok(length) = (&self.outputs.stacks[&table]).read(packet) else { return };
            self.engine.originate(table, &packet[..length], now, &mut self.outputs);
        }
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Apply(changes, mut refusals) => {
                refusals.extend(self.engine.apply(&changes));
                for change in &changes {
                    match change {
                        Change::Remove(Key::Interface(id)) => drop(self.outputs.ports.remove(id)),
                        Change::Remove(Key::Table(id)) => drop(self.outputs.stacks.remove(id)),
                        _ => {}
                    }
                }
                self.answer = Some(Event::Applied { count: changes.len(), refusals });
            }
            Command::Answer => self.answer.take().into_iter().for_each(|event| self.report(event)),
            Command::Link { interface, link, shared, socket } => {
                match socket {
                    Some(socket) => {
                        self.outputs.ports.insert(interface, (socket, SendBatch::default()))
                    }
                    None => self.outputs.ports.remove(&interface),
                };
                self.engine.set_link(interface, link.clone(), shared);
                self.report(Event::Link { interface, link });
            }
            Command::Stack(table, tun) => drop(self.outputs.stacks.insert(table, tun)),
            Command::Trace(probe) => {
                let fate = self.engine.trace(&probe, Instant::now(), &mut self.outputs);
                self.report(Event::Traced(Some(fate)));
            }
            Command::Counters => {
                let overflows = self
                    .outputs
                    .ports
                    .values()
                    .map(|(socket, _)| u64::from(socket.take_overflows()));
                self.engine.count_drops(DropReason::ReceiveOverflow, overflows.sum());
                self.report(Event::Counters(self.engine.counters()));
            }
        }
    }

    fn report(&self, event: Event) {
        let _unheard = self.events.send(event);
    }
}
