//! One task for each TCP connection.
//!
//! The router is asked for more to send only while a connection has room, so a peer that stops
//! reading holds two batches of UPDATEs and no more.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use sidway_bgp::{ConnectionId, Instance, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::gate::Gate;
use super::sockets::{Sockets, set_options};

const READ_SIZE: usize = 64 << 10;
const WRITES_IN_FLIGHT: u8 = 2;
/// How long a closed connection may take to get its last message out.
const LINGER: Duration = Duration::from_secs(2);

pub(super) enum Input {
    /// On a listener that serves the neighbors of these instances.
    Accepted {
        instances: Vec<Instance>,
        stream: TcpStream,
        local: IpAddr,
        remote: IpAddr,
    },
    Connected(ConnectionId, IpAddr),
    Received(ConnectionId, Vec<u8>),
    Written(ConnectionId),
    Closed(ConnectionId, String),
}

pub(super) struct Connections {
    sockets: Sockets,
    inputs: mpsc::Sender<Input>,
    open: BTreeMap<ConnectionId, Handle>,
    tasks: JoinSet<()>,
}

struct Handle {
    outgoing: mpsc::UnboundedSender<Vec<u8>>,
    in_flight: u8,
    /// Dropping it tells the task that the connection is closed.
    _alive: oneshot::Sender<()>,
}

impl Connections {
    pub(super) fn new(sockets: Sockets, inputs: mpsc::Sender<Input>) -> Self {
        Self { sockets, inputs, open: BTreeMap::new(), tasks: JoinSet::new() }
    }

    pub(super) fn connect(
        &mut self,
        id: ConnectionId,
        instance: Instance,
        local: Option<IpAddr>,
        remote: SocketAddr,
        transport: Transport,
        gate: &Gate,
    ) {
        let (sockets, inputs, passage) =
            (self.sockets.clone(), self.inputs.clone(), gate.passage());
        self.spawn(id, async move {
            passage.await;
            let stream = sockets.connect(instance, local, remote, &transport).await?;
            let _stopping = inputs.send(Input::Connected(id, stream.local_addr()?.ip())).await;
            Ok(stream)
        });
    }

    pub(super) fn adopt(&mut self, id: ConnectionId, stream: TcpStream, transport: &Transport) {
        let ready = set_options((&stream).into(), transport).map(|()| stream);
        self.spawn(id, std::future::ready(ready));
    }

    fn spawn(
        &mut self,
        id: ConnectionId,
        stream: impl Future<Output = io::Result<TcpStream>> + Send + 'static,
    ) {
        while self.tasks.try_join_next().is_some() {}
        let ((outgoing, queue), (alive, mut closed)) =
            (mpsc::unbounded_channel(), oneshot::channel());
        self.open.insert(id, Handle { outgoing, in_flight: 0, _alive: alive });
        let inputs = self.inputs.clone();
        self.tasks.spawn(async move {
            let stream = tokio::select! {
                biased;
                stream = stream => stream,
                _ = &mut closed => return,
            };
            let lingered = async {
                let _ = closed.await;
                tokio::time::sleep(LINGER).await;
            };
            tokio::select! {
                Err(error) = async { serve(id, stream?, queue, &inputs).await } => {
                    let _stopping = inputs.send(Input::Closed(id, error.to_string())).await;
                }
                () = lingered => {}
            }
        });
    }

    pub(super) fn close(&mut self, id: ConnectionId, farewell: Vec<u8>) {
        if let Some(handle) = self.open.remove(&id) {
            let _ended = handle.outgoing.send(farewell);
        }
    }

    pub(super) fn written(&mut self, id: ConnectionId) {
        self.open.entry(id).and_modify(|handle| handle.in_flight -= 1);
    }

    /// Gives each connection that has room one batch. Returns whether `next` may have more.
    pub(super) fn transmit(
        &mut self,
        mut next: impl FnMut(ConnectionId) -> Option<Vec<u8>>,
    ) -> bool {
        let mut more = false;
        for (id, handle) in
            self.open.iter_mut().filter(|(_, handle)| handle.in_flight < WRITES_IN_FLIGHT)
        {
            let Some(bytes) = next(*id) else { continue };
            more = true;
            if !bytes.is_empty() && handle.outgoing.send(bytes).is_ok() {
                handle.in_flight += 1;
            }
        }
        more
    }

    /// Waits for the connections that were closed.
    pub(super) async fn finish(&mut self) {
        self.open.clear();
        while self.tasks.join_next().await.is_some() {}
    }
}

/// Ends only with the reading side, so that a NOTIFICATION is read even if a write has failed, and
/// ours is not wiped out by a reset.
async fn serve(
    id: ConnectionId,
    mut stream: TcpStream,
    mut queue: mpsc::UnboundedReceiver<Vec<u8>>,
    inputs: &mpsc::Sender<Input>,
) -> io::Result<()> {
    let (mut reader, mut writer) = stream.split();
    let write = async {
        while let Some(bytes) = queue.recv().await {
            writer.write_all(&bytes).await?;
            let _stopping = inputs.send(Input::Written(id)).await;
        }
        writer.shutdown().await
    };
    let read = async {
        loop {
            reader.readable().await?;
            let mut bytes = Vec::with_capacity(READ_SIZE);
            if reader.read_buf(&mut bytes).await? == 0 {
                return Err(io::Error::other("the peer closed the connection"));
            }
            let _stopping = inputs.send(Input::Received(id, bytes)).await;
        }
    };
    tokio::select! {
        ended = read => ended,
        ended = async {
            let _failed: io::Result<()> = write.await;
            std::future::pending().await
        } => ended,
    }
}
