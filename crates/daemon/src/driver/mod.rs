//! Runs a [`Router`] in real time.
//!
//! One task owns the router. Connections, the dataplane and the API each run beside it and talk to
//! it through channels. Every turn of its loop does a bounded amount of each kind of work, so
//! timers and keepalives never wait for long.

mod connections;
mod gate;
mod listeners;
mod reconfigure;
mod sockets;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use sidway_bgp::Action;
use sidway_fib::{Dataplane, Event, Fate, NullDataplane};
use sidway_linux::{Kernel, Privilege, Userspace};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use crate::api::{Call, CounterCall, Server, Standing};
use crate::state::StateFolder;
use crate::{Backend, Config, Router};
use connections::{Connections, Input};
use gate::Gate;
use listeners::Listeners;
use sockets::Sockets;

/// Each input holds at most one read from a socket, so this bounds the memory in between.
const INPUT_QUEUE: usize = 64;
const INPUTS_PER_TURN: usize = 16;
const LONGEST_STOP: Duration = Duration::from_secs(5);
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(5);

/// Runs a router until SIGTERM or SIGINT. SIGHUP reloads the file.
pub async fn run(file: &Path, state_folder: &Path) -> Result<()> {
    // First of all, so that no signal finds its default action.
    let [mut terminate, mut interrupt, mut hangup] = [
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    ];
    let (input_sender, mut inputs) = mpsc::channel(INPUT_QUEUE);
    let mut driver = Driver::start(file, state_folder, input_sender)?;
    let (call_sender, mut calls) = mpsc::channel(INPUT_QUEUE);
    let socket = state_folder.join("api.sock");
    let mut server = Server::start(&socket, call_sender).await?;
    server.add_tcp(&driver.router.config().api, file.parent().unwrap_or(file))?;
    let bgp = &driver.router.config().bgp;
    tracing::info!(asn = %bgp.asn, router_id = %bgp.router_id, api = ?socket, "running");

    loop {
        let busy = driver.turn();
        let timers = driver.save_at.into_iter().chain(driver.farewell_until);
        let deadline = timers.fold(driver.router.deadline(), Instant::min);
        tokio::select! {
            Some(input) = inputs.recv() => {
                driver.handle_input(input);
                let waiting = (1..INPUTS_PER_TURN).map_while(|_| inputs.try_recv().ok());
                waiting.for_each(|input| driver.handle_input(input));
            }
            event = poll_fn(|context| driver.dataplane.poll_event(context)) => {
                driver.handle_event(event)?;
            }
            Some(call) = calls.recv() => driver.handle_call(call),
            _ = hangup.recv() => drop(driver.configure(None, false)),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            () = tokio::time::sleep_until(deadline.into()) => {}
            () = tokio::task::yield_now(), if busy => {}
        }
    }
    tracing::info!("stopping");
    drop(inputs);
    tokio::time::timeout(LONGEST_STOP, driver.stop())
        .await
        .context("the dataplane did not stop in time")?
}

struct Driver {
    file: PathBuf,
    state: StateFolder,
    router: Router,
    dataplane: Box<dyn Dataplane>,
    listeners: Listeners,
    connections: Connections,
    gate: Gate,
    /// FIB changes wait until then, since they cut off the way of NOTIFICATIONs to CEs.
    farewell_until: Option<Instant>,
    awaiting_counters: Vec<CounterCall>,
    awaiting_fates: VecDeque<oneshot::Sender<Option<Fate>>>,
    /// The dataplane has been told that it has all that is wanted.
    pruned: bool,
    standing: Standing,
    /// When to try again, after the SID assignments could not be saved.
    save_at: Option<Instant>,
    refusal_logged_at: Option<Instant>,
}

impl Driver {
    fn start(file: &Path, state_folder: &Path, inputs: mpsc::Sender<Input>) -> Result<Self> {
        let config = Config::load(file)?;
        check_privileges(&config)?;
        let state = StateFolder::open(state_folder)?;
        let (saved, made) = state.load()?.unzip();
        let config = config.with_saved(made.unwrap_or_default()).map_err(|error| {
            anyhow!(
                "{error}\nrestore the file and delete them through the API, or remove them from {}",
                state_folder.join("state.json").display()
            )
        })?;
        check_privileges(&config)?;
        let (dataplane, sockets): (Box<dyn Dataplane>, _) = match config.backend() {
            Backend::None => (Box::new(NullDataplane::default()), Sockets::host_only()),
            Backend::Userspace => Userspace::start(fastrand::u64(..))
                .map(|(backend, vrfs)| (backend, Sockets::with_vrfs(vrfs)))
                .context("cannot start the userspace backend")?,
            Backend::Kernel => Kernel::start()
                .map(|(backend, vrfs)| (backend, Sockets::with_vrfs(vrfs)))
                .context("cannot start the kernel backend")?,
        };
        for doubt in config.doubts().0 {
            tracing::warn!("{}: {}; {}", doubt.place, doubt.cause, doubt.fix);
        }
        let mut listeners = Listeners::new(sockets.clone(), inputs.clone());
        let bound = listeners.bind(&config)?;

        let mut router =
            Router::new(config, dataplane.capabilities(), saved, fastrand::u64(..), Instant::now());
        state.save(router.services.assignments(), &router.config().made)?;
        router.services.assignments_saved(router.speaker.rib_mut());
        listeners.update(bound, &router);
        let (file, connections) = (file.to_owned(), Connections::new(sockets, inputs));
        Ok(Self {
            file,
            state,
            router,
            dataplane,
            listeners,
            connections,
            gate: Gate::closed(Instant::now()),
            farewell_until: None,
            awaiting_counters: Vec::new(),
            awaiting_fates: VecDeque::new(),
            pruned: false,
            standing: Standing::default(),
            save_at: None,
            refusal_logged_at: None,
        })
    }

    /// Returns whether there may be more to do at once.
    fn turn(&mut self) -> bool {
        let now = Instant::now();
        self.router.handle_timeout(now);
        let mut busy = self.router.work() | self.save_assignments(now);
        self.farewell_until.take_if(|until| *until <= now);
        while self.farewell_until.is_none()
            && let Some(changes) = self.router.services.take_changes()
        {
            self.dataplane.submit(changes);
        }
        let settled = !busy && self.router.services.fib().backlog() == 0;
        if settled {
            self.gate.open();
        }
        if settled && self.router.speaker.has_converged() && !self.pruned {
            self.pruned = true;
            self.dataplane.prune();
        }
        busy |= self.standing.run(&mut self.router, now);
        self.perform_actions();
        busy | self
            .connections
            .transmit(|connection| self.router.speaker.poll_transmit(connection, now))
    }

    fn perform_actions(&mut self) {
        while let Some(action) = self.router.speaker.poll_action() {
            match action {
                Action::Connect { connection, instance, local, remote, transport } => {
                    self.connections
                        .connect(connection, instance, local, remote, transport, &self.gate);
                }
                Action::Close { connection, farewell } => {
                    self.connections.close(connection, farewell)
                }
            }
        }
    }

    fn handle_input(&mut self, input: Input) {
        let (speaker, now) = (&mut self.router.speaker, Instant::now());
        match input {
            Input::Received(connection, bytes) => self.router.receive(connection, &bytes, now),
            Input::Connected(connection, local) => speaker.connected(connection, local, now),
            Input::Closed(connection, cause) => speaker.disconnected(connection, &cause, now),
            Input::Written(connection) => self.connections.written(connection),
            Input::Accepted { instances, stream, local, remote } => {
                let mut outcomes =
                    instances.iter().map(|instance| speaker.accept(*instance, local, remote, now));
                let unknown = Err(sidway_bgp::Refusal::Unknown);
                match outcomes.find(|outcome| *outcome != unknown).unwrap_or(unknown) {
                    Ok((connection, transport)) => {
                        self.connections.adopt(connection, stream, &transport)
                    }
                    Err(_)
                        if self
                            .refusal_logged_at
                            .is_some_and(|at| now < at + REFUSAL_LOG_INTERVAL) => {}
                    Err(refusal) => {
                        self.refusal_logged_at = Some(now);
                        tracing::info!(
                            "refused a connection from {}: {refusal}",
                            remote.to_canonical()
                        );
                    }
                }
            }
        }
    }

    fn handle_event(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Stopped(cause) => {
                bail!("the dataplane has stopped: {}", cause.unwrap_or_default())
            }
            Event::Counters(counters) => {
                self.awaiting_counters.drain(..).for_each(|call| call(&self.router, &counters))
            }
            Event::Traced(fate) => drop(self.awaiting_fates.pop_front().map(|to| to.send(fate))),
            event => {
                if matches!(event, Event::Link { .. } | Event::Reset) {
                    self.gate.close(Instant::now());
                }
                self.pruned &= event != Event::Reset;
                self.router.handle_event(event, Instant::now());
            }
        }
        Ok(())
    }

    fn handle_call(&mut self, call: Call) {
        match call {
            Call::Now(call) => call(&mut self.router, Instant::now()),
            Call::Standing(call) => self.standing.0.push(call),
            Call::Configure { changes, dry_run, reply } => {
                drop(reply.send(self.configure(changes, dry_run)))
            }
            Call::Trace(probe, reply) => {
                self.dataplane.trace(probe);
                self.awaiting_fates.push_back(reply);
            }
            Call::WithCounters(call) => {
                if self.awaiting_counters.is_empty() {
                    self.dataplane.request_counters();
                }
                self.awaiting_counters.push(call);
            }
        }
    }

    /// Says goodbye to the peers first, since the way to them may be the dataplane's.
    async fn stop(mut self) -> Result<()> {
        self.router.speaker.shut_down(Instant::now());
        self.perform_actions();
        self.connections.finish().await;
        self.dataplane.stop(self.router.config().bgp.graceful_restart);
        loop {
            match poll_fn(|context| self.dataplane.poll_event(context)).await {
                Event::Stopped(None) => return Ok(()),
                Event::Stopped(Some(cause)) => bail!("the dataplane could not clean up: {cause}"),
                _ => {}
            }
        }
    }
}

fn check_privileges(config: &Config) -> Result<()> {
    if config.forwards() {
        Privilege::require(&[Privilege::NetAdmin, Privilege::NetRaw], "forwarding on interfaces")?;
    }
    if config.backend() == Backend::Kernel {
        Privilege::require(&[Privilege::NetAdmin], "the kernel backend")?;
    }
    if config.backend() == Backend::Userspace
        && config.neighbors.iter().any(|neighbor| neighbor.vrf.is_some())
    {
        Privilege::require(&[Privilege::SysAdmin, Privilege::NetAdmin], "a neighbor in a VRF")?;
    }
    Ok(())
}
