//! Changes of configuration, from the file or the API. All that can fail comes before the router
//! is touched, so a change applies whole or not at all.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use sidway_api::v1::{Change, Difference};
use sidway_api::word;
use tonic::Status;

use super::Driver;
use super::backend::{check_privileges, check_sessions};
use crate::{Config, api};

const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// How long a customer interface that is to go still carries the NOTIFICATIONs to its CEs.
const FAREWELL: Duration = Duration::from_millis(250);

impl Driver {
    /// Without `changes`, the file is read again.
    pub(super) fn configure(
        &mut self,
        changes: Option<Vec<Change>>,
        dry_run: bool,
    ) -> Result<Vec<Difference>, Status> {
        let is_reload = changes.is_none();
        let outcome = self.try_configure(changes, dry_run);
        match &outcome {
            _ if dry_run => {}
            Ok(differences) => {
                for difference in differences {
                    let details = difference.details.join(", ");
                    tracing::info!("{} {} {details}", word(difference.kind()), difference.object);
                }
                if is_reload {
                    tracing::info!(file = ?self.file, differences = differences.len(), "reloaded");
                }
            }
            Err(status) if is_reload => {
                tracing::error!("the configuration stays as it was:\n{}", status.message())
            }
            Err(_) => {}
        }
        outcome
    }

    fn try_configure(
        &mut self,
        changes: Option<Vec<Change>>,
        dry_run: bool,
    ) -> Result<Vec<Difference>, Status> {
        let impossible = |error: anyhow::Error| Status::failed_precondition(format!("{error:#}"));
        let config = match changes {
            Some(changes) => api::changed(self.router.config(), changes)?,
            None => self.read_file().map_err(impossible)?,
        };
        check_privileges(&config).map_err(impossible)?;
        // A fault that the running configuration has too must not block every change.
        if let Some(Ok(connection)) = self.router.contact()
            && check_sessions(self.router.config(), connection).is_ok()
        {
            check_sessions(&config, connection).map_err(impossible)?;
        }
        let [before, now] =
            [self.router.config(), &config].map(|c| c.unserved(self.router.capabilities()));
        if let Some(cause) = now.difference(&before).next() {
            return Err(Status::failed_precondition(cause));
        }
        let bound = self.listeners.bind(&config).map_err(impossible)?;
        let differences = self.router.config().differences(&config);
        if dry_run || config == *self.router.config() {
            return Ok(differences);
        }
        if config.made != self.router.config().made {
            let saved = self.state.save(self.router.services.assignments(), &config.made);
            saved.map_err(|error| Status::unavailable(format!("{error:#}")))?;
        }
        let now = Instant::now();
        if cuts_off_sessions(self.router.config(), &config) {
            self.farewell_until.get_or_insert(now + FAREWELL);
        }
        self.gate.close(now);
        self.router.configure(config, now);
        self.listeners.update(bound, &self.router, &self.gate);
        self.save_assignments(now);
        Ok(differences)
    }

    fn read_file(&self) -> Result<Config> {
        let (old, file) = (self.router.config(), Config::load(&self.file)?);
        if !file.has_backend_of(old) || file.api != old.api {
            bail!("a change of `backend`, of its `server` or of [api] needs a restart");
        }
        old.with_file(&file)
    }

    /// Returns whether anything was saved.
    pub(super) fn save_assignments(&mut self, now: Instant) -> bool {
        if !self.router.services.has_unsaved_assignments()
            || self.save_at.is_some_and(|at| now < at)
        {
            self.save_at.take_if(|at| *at <= now);
            return false;
        }
        self.save_at = None;
        match self.state.save(self.router.services.assignments(), &self.router.config().made) {
            Ok(()) => self.router.services.assignments_saved(self.router.speaker.rib_mut()),
            Err(error) => {
                tracing::error!("{error:#}; routes with new SIDs are held back until it can be");
                self.save_at = Some(now + SAVE_RETRY_INTERVAL);
            }
        }
        self.save_at.is_none()
    }
}

/// Whether a VRF that has neighbors loses an interface.
fn cuts_off_sessions(old: &Config, new: &Config) -> bool {
    let vrfs: HashSet<_> = old.neighbors.iter().filter_map(|n| n.vrf.as_ref()).collect();
    let kept: HashSet<_> = new.interfaces.iter().map(|i| (&i.name, &i.vrf)).collect();
    let mut gone = old.interfaces.iter().filter(|i| !kept.contains(&(&i.name, &i.vrf)));
    gone.any(|interface| interface.vrf.as_ref().is_some_and(|vrf| vrfs.contains(vrf)))
}
