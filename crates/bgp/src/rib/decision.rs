//! Best-path selection (RFC 4271 §9.1.2, RFC 4456 §9, RFC 7432 §15).
//!
//! Each step removes paths from the running, as the RFC has it. Comparing in pairs would make the
//! result depend on the order of arrival, since MEDs are not comparable across neighbouring ASes.
//! There is no step for the interior cost: we are not an IGP, and do not know it.

use std::cmp::Reverse;
use std::fmt;

use sidway_wire::MacMobility;
use smallvec::SmallVec;

use crate::{Path, SourceKind};

pub(crate) const DEFAULT_LOCAL_PREF: u32 = 100;

/// The steps, in their order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    MacMobility,
    Reachability,
    LocalOrigin,
    LocalPref,
    AsPathLength,
    Origin,
    Med,
    External,
    PeAddress,
    RouterId,
    ClusterListLength,
    PeerAddress,
    Content,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Best,
    Lost(Step),
    Ineligible,
}

impl Standing {
    /// Whether only a tie-break stands between it and the best path, so that it shares the load.
    pub fn is_equal_cost(self) -> bool {
        match self {
            Self::Best => true,
            Self::Lost(step) => step >= Step::RouterId,
            Self::Ineligible => false,
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::MacMobility => "MAC mobility",
            Self::Reachability => "reachability",
            Self::LocalOrigin => "local origin",
            Self::LocalPref => "local preference",
            Self::AsPathLength => "AS path length",
            Self::Origin => "origin",
            Self::Med => "MED",
            Self::External => "external before internal",
            Self::PeAddress => "PE address",
            Self::RouterId => "router id",
            Self::ClusterListLength => "cluster list length",
            Self::PeerAddress => "peer address",
            Self::Content => "the last tie-break",
        })
    }
}

pub(super) type Standings = SmallVec<[Standing; 8]>;

/// Every path with the outcome of a selection among them.
pub fn ranked(paths: &[Path]) -> impl Iterator<Item = (&Path, Standing)> {
    paths.iter().zip(rank(paths))
}

pub(super) fn rank(paths: &[Path]) -> Standings {
    let entry =
        |path: &Path| if path.is_eligible() { Standing::Best } else { Standing::Ineligible };
    let mut race = Race { paths, standings: paths.iter().map(entry).collect() };
    if paths.len() > 1 {
        race.run();
    }
    race.standings
}

struct Race<'a> {
    paths: &'a [Path],
    /// `Best` stands for "still running".
    standings: Standings,
}

impl<'a> Race<'a> {
    fn run(&mut self) {
        self.keep_latest_move();
        self.keep_least(Step::Reachability, |path| path.unusable.is_some());
        self.keep_least(Step::LocalOrigin, |path| {
            path.source.kind != SourceKind::Local || path.copied_from.is_some()
        });
        // Or two tables that copy from each other could each give way to the other for ever.
        if self.running().any(|(_, path)| path.copied_from.is_none()) {
            self.keep_least(Step::LocalOrigin, |path| {
                path.copied_from.is_some() && path.source.is_own()
            });
        }
        self.keep_least(Step::LocalPref, |path| {
            Reverse(path.attributes.local_pref.unwrap_or(DEFAULT_LOCAL_PREF))
        });
        self.keep_least(Step::AsPathLength, |path| path.attributes.as_path.length());
        self.keep_least(Step::Origin, |path| path.attributes.origin);
        self.keep_least_med();
        self.keep_least(Step::External, |path| {
            let internal = matches!(path.source.kind, SourceKind::Internal | SourceKind::Client);
            (internal, path.copied_from.is_some(), path.source.kind != SourceKind::Local)
        });
        self.keep_lowest_pe();
        self.keep_least(Step::RouterId, |path| {
            path.attributes.originator_id.unwrap_or(path.source.router_id)
        });
        self.keep_least(Step::ClusterListLength, |path| path.attributes.cluster_list.len());
        self.keep_least(Step::PeerAddress, |path| path.source.address);
        self.keep_least(Step::Content, |path| {
            let fields = path.attributes.evpn_fields();
            (&**path.attributes, path.label, fields, path.path_id, path.copied_from)
        });
    }

    fn running(&self) -> impl Iterator<Item = (usize, &'a Path)> + Clone + use<'a, '_> {
        self.paths.iter().enumerate().filter(|(index, _)| self.standings[*index] == Standing::Best)
    }

    fn keep_least<K: Ord>(&mut self, step: Step, key: impl Fn(&'a Path) -> K) {
        let Some(least) = self.running().map(|(_, path)| key(path)).min() else { return };
        for (path, standing) in self.paths.iter().zip(&mut self.standings) {
            if *standing == Standing::Best && key(path) > least {
                *standing = Standing::Lost(step);
            }
        }
    }

    /// This comes first: a host is not where it was, however good the path that leads there.
    fn keep_latest_move(&mut self) {
        let moves = self.running().filter_map(|(_, path)| path.mobility());
        if let Some(latest) = MacMobility::prevailing(moves) {
            self.keep_least(Step::MacMobility, |path| path.mobility().is_some_and(|m| m != latest));
        }
    }

    /// Of PEs that claim a MAC address for different segments, the lowest address has it.
    fn keep_lowest_pe(&mut self) {
        let claim = |path: &Path| {
            path.mobility()?;
            Some((path.attributes.next_hop.address, path.attributes.evpn_fields()?.esi))
        };
        let Some(lowest) = self.running().filter_map(|(_, path)| claim(path)).min() else { return };
        self.keep_least(Step::PeAddress, |path| {
            claim(path)
                .is_some_and(|(pe, esi)| pe != lowest.0 && (esi.is_zero() || esi != lowest.1))
        });
    }

    fn keep_least_med(&mut self) {
        let mut meds: SmallVec<[_; 8]> = (self.running())
            .map(|(index, p)| (p.attributes.as_path.first(), p.attributes.med.unwrap_or(0), index))
            .collect();
        meds.sort_unstable();
        for same_as in meds.chunk_by(|a, b| a.0 == b.0) {
            for (_, _, index) in same_as.iter().filter(|(_, med, _)| *med > same_as[0].1) {
                self.standings[*index] = Standing::Lost(Step::Med);
            }
        }
    }
}
