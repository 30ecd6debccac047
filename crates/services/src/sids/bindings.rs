//! The binding SIDs' share of the locators.

use std::net::Ipv6Addr;

use ipnet::Ipv6Net;
use sidway_fib::{Endpoint, Entry, Key};
use sidway_wire::PolicyKey;

use super::{Assignment, Sids};
use crate::{Binding, Fib};

/// A peer asks for them, so it must not be able to use up the locator.
const MOST_ALLOCATED: usize = 4096;

pub(crate) struct Bound {
    pub(crate) policy: PolicyKey,
    pub(crate) binding: Binding,
    pub(crate) endpoint: Endpoint,
}

impl Sids {
    /// The SID at an address, with its locator's name.
    pub(crate) fn in_locator(&self, address: Ipv6Addr) -> Option<(Ipv6Net, &str)> {
        self.locators.iter().find_map(|l| Some((l.sid(l.function_of(address)?), l.name.as_str())))
    }

    /// The policy that may have an address. `claimant` is asked if nothing else has it.
    pub(crate) fn binding_owner(
        &self,
        address: Ipv6Addr,
        claimant: impl FnOnce() -> Option<PolicyKey>,
    ) -> Option<PolicyKey> {
        if self.taken.contains(&address) {
            self.reserved.get(&address).copied()
        } else {
            claimant()
        }
    }

    /// The SID that is allocated to a policy, from the first locator.
    pub(crate) fn binding_for(&mut self, key: PolicyKey) -> Option<Ipv6Net> {
        if !self.assignments.bindings.contains_key(&key) {
            if self.assignments.bindings.len() >= MOST_ALLOCATED {
                let mut all = self.assignments.bindings.iter();
                let unserved = |sid: Ipv6Net| !self.bound.contains_key(&sid);
                let (dormant, _) = all.find(|(_, old)| self.allocated(old).is_none_or(unserved))?;
                self.release_binding(*dormant);
            }
            let assignment = self.allocate(None).ok()?;
            self.assignments.bindings.insert(key, assignment);
        }
        self.allocated(&self.assignments.bindings[&key])
    }

    pub(crate) fn release_binding(&mut self, key: PolicyKey) {
        if let Some(old) = self.assignments.bindings.remove(&key) {
            self.allocated(&old).map(|sid| self.taken.remove(&sid.addr()));
            self.unsaved = true;
        }
    }

    /// Takes the allocated functions into a new configuration, as far as they are still free.
    pub(super) fn keep_bindings(&mut self) {
        let Some(locator) = self.locators.first() else { return };
        let before = self.assignments.bindings.len();
        self.assignments.bindings.retain(|_, assignment| {
            assignment.locator.clone_from(&locator.name);
            locator.functions().contains(&assignment.function)
                && self.taken.insert(locator.sid(assignment.function).addr())
        });
        self.unsaved |= self.assignments.bindings.len() != before;
    }

    fn allocated(&self, assignment: &Assignment) -> Option<Ipv6Net> {
        Some(self.locators.first()?.sid(assignment.function))
    }

    pub(crate) fn bind(
        &mut self,
        prefix: Ipv6Net,
        policy: PolicyKey,
        binding: Binding,
        endpoint: Endpoint,
        fib: &mut Fib,
    ) {
        fib.set(Entry::Sid { prefix, endpoint: endpoint.clone() });
        self.bound.insert(prefix, Bound { policy, binding, endpoint });
    }

    /// It may have gone to another policy or to a service meanwhile.
    pub(crate) fn unbind(&mut self, prefix: Ipv6Net, policy: PolicyKey, fib: &mut Fib) {
        if self.bound.get(&prefix).is_some_and(|bound| bound.policy == policy) {
            self.bound.remove(&prefix);
            fib.remove(Key::Sid(prefix));
        }
    }
}
