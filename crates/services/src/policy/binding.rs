//! Binding SIDs (RFC 9256 §6).

use std::collections::BTreeSet;
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use sidway_fib::{Encapsulation, Endpoint, Flavors, PolicyId};
use sidway_wire::{Behavior, PolicyKey};

use super::{BindingSid, Candidate, Policies, Policy};
use crate::Services;

/// A candidate path may name any number.
const MOST_PER_POLICY: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Binding {
    pub wanted: BindingSid,
    pub behavior: Behavior,
    pub sid: Result<Ipv6Net, BindingFault>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum BindingFault {
    #[error("it is not a function of one of our locators")]
    Outside,
    #[error("it is in use")]
    InUse,
    #[error("there is no locator with a free function")]
    Exhausted,
    #[error("its behavior is neither End.B6.Encaps nor End.B6.Encaps.Red")]
    Behavior,
}

/// What a behaviour encapsulates with, if it is a binding SID's.
pub fn binding_encapsulation(behavior: Behavior) -> Option<Encapsulation> {
    match behavior {
        Behavior::END_B6_ENCAPS => Some(Encapsulation::Full),
        Behavior::END_B6_ENCAPS_RED => Some(Encapsulation::Reduced),
        _ => None,
    }
}

impl Candidate {
    /// The addresses that it asks for.
    fn claims(&self) -> impl Iterator<Item = Ipv6Addr> {
        let sids = self.content.binding_sids.iter().take(MOST_PER_POLICY);
        sids.map(|sid| sid.address).filter(|address| !address.is_unspecified())
    }
}

impl Policy {
    /// Those of each path that could end up active, whichever of them turn out to be available.
    fn wanted_addresses(&self) -> BTreeSet<Ipv6Addr> {
        let (ranked, mut wanted) = (self.candidates(), BTreeSet::new());
        for path in ranked.iter().filter(|path| path.lists.iter().any(Result::is_ok)) {
            wanted.extend(path.claims());
            if !path.content.specified_binding_only {
                return wanted;
            }
        }
        let dropping = ranked.iter().find(|path| path.content.drop_upon_invalid);
        wanted.extend(dropping.into_iter().flat_map(|path| path.claims()));
        wanted
    }
}

impl Policies {
    /// Notes what a policy asks for now, and marks those that gain or lose an address by it.
    pub(super) fn claim(&mut self, key: PolicyKey, policy: &mut Policy) {
        let wanted = policy.wanted_addresses();
        for address in wanted.symmetric_difference(&policy.claims) {
            let claimants = self.claims.entry(*address).or_default();
            let was_claimant = claimants.remove(&key);
            self.outdated.extend(claimants.first());
            claimants.extend((!was_claimant).then_some(key));
            if claimants.is_empty() {
                self.claims.remove(address);
            }
        }
        policy.claims = wanted;
    }
}

impl Services {
    pub(super) fn lacks_binding(&self, key: PolicyKey, candidate: &Candidate) -> bool {
        candidate.content.specified_binding_only
            && !candidate.claims().any(|address| self.specified(key, address).is_ok())
    }

    /// The configured binding SID, and those of the active path.
    pub(super) fn bindings(&mut self, key: PolicyKey, policy: &Policy) -> Vec<Binding> {
        let config = policy.config.iter();
        let configured = config.filter_map(|c| Some((c.binding_sid?, c.binding_behavior)));
        let signaled = policy.active().into_iter().flat_map(|path| &path.content.binding_sids);
        let signaled = signaled.take(MOST_PER_POLICY).map(|sid| {
            let is_auto = sid.address.is_unspecified();
            let wanted = if is_auto { BindingSid::Auto } else { BindingSid::Explicit(sid.address) };
            (wanted, sid.behavior.map(|(behavior, _)| behavior))
        });
        let mut bindings = Vec::<Binding>::new();
        for (wanted, behavior) in configured.chain(signaled) {
            if bindings.iter().any(|binding| binding.wanted == wanted) {
                continue;
            }
            let behavior = behavior.filter(|behavior| *behavior != Behavior::OPAQUE);
            let behavior = behavior.unwrap_or(Behavior::END_B6_ENCAPS);
            let sid = match (binding_encapsulation(behavior), wanted) {
                (None, _) => Err(BindingFault::Behavior),
                (_, BindingSid::Explicit(address)) => self.specified(key, address),
                (_, BindingSid::Auto) => self.sids.binding_for(key).ok_or(BindingFault::Exhausted),
            };
            let binding = Binding { wanted, behavior, sid };
            if let (Err(fault), false) = (sid, policy.bindings.contains(&binding)) {
                tracing::warn!(policy = %key, "the binding SID {wanted} is not available: {fault}");
            }
            bindings.push(binding);
        }
        bindings
    }

    /// Of several policies that ask for one address, the lowest gets it, whichever came first.
    fn specified(&self, key: PolicyKey, address: Ipv6Addr) -> Result<Ipv6Net, BindingFault> {
        let prefix = self.sids.in_locator(address).ok_or(BindingFault::Outside)?.0;
        let first_claimant = || self.policies.claims.get(&address)?.first().copied();
        let owner = self.sids.binding_owner(address, first_claimant);
        (owner == Some(key)).then_some(prefix).ok_or(BindingFault::InUse)
    }

    /// Has the dataplane serve `new` in place of `old`. A policy without an `id` has none served.
    pub(super) fn bind(
        &mut self,
        key: PolicyKey,
        id: Option<PolicyId>,
        old: &[Binding],
        new: &[Binding],
    ) {
        let mut served = Vec::new();
        for binding in new {
            if let (Some(policy), Ok(prefix), Some(encapsulation)) =
                (id, binding.sid, binding_encapsulation(binding.behavior))
            {
                let endpoint =
                    Endpoint::Binding { policy, encapsulation, flavors: Flavors::default() };
                self.sids.bind(prefix, key, *binding, endpoint, &mut self.fib);
                served.push(prefix);
            }
        }
        for prefix in old.iter().flat_map(|binding| binding.sid) {
            if !served.contains(&prefix) {
                self.sids.unbind(prefix, key, &mut self.fib);
            }
        }
    }
}
