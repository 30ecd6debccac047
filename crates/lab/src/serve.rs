//! Keeps a lab running in real time, with an API socket for each router.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::path::Path;
use std::task::Poll;

use anyhow::Result;
use sidway_api::v1::{Change, Difference};
use sidway_daemon::Router;
use sidway_daemon::api::{self, Call, Server, Standing};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{Duration, Instant, sleep};
use tonic::Status;

use crate::Network;

/// Serves `folder/ROUTER.sock` until SIGTERM or SIGINT. `ready` is called once the sockets are
/// there.
pub async fn serve(
    network: &mut Network,
    folder: &Path,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut servers = Vec::new();
    for (name, _) in network.routers() {
        let (sender, calls) = mpsc::channel(16);
        servers.push((
            name.to_owned(),
            calls,
            Server::start(&folder.join(format!("{name}.sock")), sender).await?,
        ));
    }
    ready()?;
    let (mut last, mut standing) = (Instant::now(), BTreeMap::<String, Standing>::new());
    loop {
        let next_call = poll_fn(|context| {
            let mut calls =
                servers.iter_mut().map(|(name, calls, _)| (name, calls.poll_recv(context)));
            let found = calls.find_map(|(name, call)| {
                if let Poll::Ready(Some(call)) = call { Some((name.clone(), call)) } else { None }
            });
            found.map_or(Poll::Pending, Poll::Ready)
        });
        let call = tokio::select! {
            call = next_call => Some(call),
            () = sleep(network.deadline().map_or(Duration::from_secs(60), |at| at - network.now)) => None,
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
        };
        let now = Instant::now();
        network.run_for(now - std::mem::replace(&mut last, now));
        match (network.now, call) {
            (now, Some((name, Call::Now(call)))) => call(network.router(&name), now),
            (_, Some((name, Call::WithCounters(call)))) => {
                let counters = network.counters(&name);
                call(network.router(&name), &counters);
            }
            (_, Some((name, Call::Trace(probe, reply)))) => {
                let _unheard = reply.send(Some(network.trace(&name, &probe)));
            }
            (_, Some((name, Call::TraceFrame(probe, reply)))) => {
                let _unheard = reply.send(Some(network.trace_frame(&name, &probe)));
            }
            (_, Some((name, Call::Standing(call)))) => {
                standing.entry(name).or_default().0.push(call)
            }
            (now, Some((name, Call::Configure { changes, dry_run, reply }))) => {
                let _unheard = reply.send(configure(network.router(&name), changes, dry_run, now));
            }
            (_, None) => {}
        }
        network.settle();
        for (name, calls) in &mut standing {
            let now = network.now;
            while calls.run(network.router(name), now) {}
        }
    }
}

/// A router of the lab has neither a file to read again nor a state folder.
fn configure(
    router: &mut Router,
    changes: Option<Vec<Change>>,
    dry_run: bool,
    now: std::time::Instant,
) -> Result<Vec<Difference>, Status> {
    let changes = changes
        .ok_or_else(|| Status::failed_precondition("a lab reads its files only when it starts"))?;
    let config = api::changed(router.config(), changes)?;
    let differences = router.config().differences(&config);
    if !dry_run {
        router.configure(config, now);
    }
    Ok(differences)
}
