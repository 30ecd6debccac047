//! The routes that the kernel has of ours.

use std::collections::HashMap;

use sidway_fib::Key;

use crate::kernel::Faults;
use crate::kernel::channel::{Refused, Writer};
use crate::kernel::object::{Message, Place, Target};

/// Bounds the memory that the messages for a whole table take.
const MOST_PENDING: usize = 4096;

/// What should be at a place, for the sake of which entry.
pub(super) type Wish = (Key, Place, Option<Target>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Wanted,
    /// It goes, unless it is wished for before the next sweep.
    Doubted,
    /// An earlier run left it, and this one has not wished for it yet.
    Inherited,
}

#[derive(Default)]
pub(super) struct Routes {
    held: HashMap<Place, (Target, Standing)>,
    pending: Vec<(Wish, Message)>,
}

impl Routes {
    pub(super) fn load(&mut self, found: Vec<(Place, Target)>, inherit: bool) {
        let is_inherited = |place| matches!(self.held.get(&place), Some((_, Standing::Inherited)));
        let hold = |(place, target)| {
            let inherited = inherit || is_inherited(place);
            (place, (target, if inherited { Standing::Inherited } else { Standing::Doubted }))
        };
        self.held = found.into_iter().map(hold).collect();
    }

    pub(super) fn doubt(&mut self) {
        self.lower(Standing::Wanted);
    }

    pub(super) fn prune(&mut self) {
        self.lower(Standing::Inherited);
    }

    fn lower(&mut self, from: Standing) {
        let standings = self.held.values_mut().map(|(_, standing)| standing);
        standings.filter(|standing| **standing == from).for_each(|s| *s = Standing::Doubted);
    }

    /// Writes only what differs. No place may come twice with different targets.
    pub(super) fn set(
        &mut self,
        wishes: impl IntoIterator<Item = Wish>,
        kernel: &mut impl Writer,
        faults: &mut Faults,
    ) {
        for (key, place, target) in wishes {
            let message = match (&target, self.held.get_mut(&place)) {
                (None, None | Some((_, Standing::Inherited))) => continue,
                (None, Some(_)) => place.remove(),
                (Some(target), None) => place.set(target, false),
                // The tunnels that it was measured for are still there, unknown to us.
                (
                    Some(Target::Way { way, mtu: None }),
                    Some((Target::Way { way: held, mtu: Some(_) }, Standing::Inherited)),
                ) if way == held => continue,
                (Some(target), Some((held, standing))) => {
                    *standing = Standing::Wanted;
                    if held == target {
                        continue;
                    }
                    place.set(target, true)
                }
            };
            self.pending.push(((key, place, target), message));
            if self.pending.len() == MOST_PENDING {
                self.flush(kernel, faults);
            }
        }
        self.flush(kernel, faults);
    }

    pub(super) fn sweep(&mut self, kernel: &mut impl Writer) {
        let doubted = self.held.extract_if(|_, (_, standing)| *standing == Standing::Doubted);
        let places: Vec<_> = doubted.map(|(place, _)| place).collect();
        for places in places.chunks(MOST_PENDING) {
            // One that stays for some reason is found again with the next reading.
            kernel.write(&places.iter().map(|place| place.remove()).collect::<Vec<_>>());
        }
    }

    fn flush(&mut self, kernel: &mut impl Writer, faults: &mut Faults) {
        let (wishes, messages): (Vec<_>, Vec<_>) = self.pending.drain(..).unzip();
        for ((key, place, target), result) in wishes.into_iter().zip(kernel.write(&messages)) {
            match (target, result) {
                (Some(target), Ok(())) => drop(self.held.insert(place, (target, Standing::Wanted))),
                (None, Ok(()) | Err(Refused { code: libc::ESRCH, .. })) => {
                    self.held.remove(&place);
                }
                (_, Err(refusal)) => faults.refused(key, &refusal),
            }
        }
    }
}
