//! Learns which header extensions got their values after the encoder.
//!
//! Such a value is not the one that went into the sums, and would land in a rebuilt packet as noise.
//! Groups that arrive complete show what was summed: the value that we see, or zero, or neither. The
//! last kind is *volatile*. A packet can be rebuilt beside volatile values only if they all lie where
//! it has one itself.

use std::ops::Range;

use smallvec::SmallVec;

use crate::codec::context::Context;
use crate::codec::output::Warning;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::rtp::extensions::{self, Element, ExtensionConfig, NTP_LENGTH, ZeroedExtensions};

/// The extensions that are weighed in one group, and the groups that are looked at for one id.
const MAX_IDS: usize = 4;
const MAX_GROUPS: u32 = 32;
/// After so many packets held back, those in doubt are treated as volatile until a group tells.
const PATIENCE: u32 = 8;

type Places = SmallVec<[Range<usize>; 2]>;

#[derive(Default)]
pub struct StampLearner {
    /// What counts as zero, as far as is known.
    pub zeroed: ZeroedExtensions,
    /// `None` if there is nothing to learn.
    suspects: Option<ZeroedExtensions>,
    seen: Vec<u8>,
    /// No group has told yet, and for each how many more may try.
    unchecked: Vec<(u8, u32)>,
    /// Those of them that are likely to be stamped late, so that nothing may depend on them.
    doubtful: Vec<u8>,
    volatile: Vec<u8>,
    held_back: u32,
}

/// What the packets in one sum have shown.
#[derive(Default)]
pub struct Exposure {
    doubtful: bool,
    volatile: Places,
}

impl StampLearner {
    pub fn new(config: ExtensionConfig) -> Self {
        Self { zeroed: config.zeroed, suspects: config.suspects, ..Self::default() }
    }

    /// Looks at a media packet that has extensions.
    pub fn note<P: Packet>(&mut self, packet: &P, cx: &mut Context<P>) {
        for Element { id, value, .. } in packet.read(extensions::in_packet) {
            if self.seen.contains(&id) {
                continue;
            }
            self.seen.push(id);
            if let Some(suspects) = &self.suspects {
                self.unchecked.push((id, MAX_GROUPS));
                let suspect = suspects.first_of(id).is_some() || value.len() == NTP_LENGTH;
                self.doubtful.extend((suspect && self.zeroed.first_of(id).is_none()).then_some(id));
            }
            self.publish(cx);
        }
    }

    /// Starts from another belief, since the packets have turned out to be of another format.
    pub fn presume<P>(&mut self, zeroed: ZeroedExtensions, cx: &mut Context<P>) {
        let suspects = self.suspects.iter().flat_map(ZeroedExtensions::iter).map(|(id, _)| id);
        let unchecked = |id: &u8| self.unchecked.iter().any(|entry| entry.0 == *id);
        let doubtful = suspects.filter(unchecked).chain(self.doubtful.iter().copied());
        self.doubtful = doubtful.filter(|&id| zeroed.first_of(id).is_none()).collect();
        self.doubtful.sort_unstable();
        self.doubtful.dedup();
        self.zeroed = zeroed;
        self.publish(cx);
    }

    /// Tells the context which extensions may be unset in a rebuilt packet.
    pub fn publish<P>(&self, cx: &mut Context<P>) {
        let unseen = self
            .suspects
            .iter()
            .flat_map(ZeroedExtensions::iter)
            .filter(|(id, _)| !self.seen.contains(id));
        cx.late_stamped = self
            .zeroed
            .iter()
            .chain(unseen)
            .map(|(id, _)| id)
            .chain(self.doubtful.clone())
            .collect();
    }

    /// Whether a complete group with extensions could tell something.
    pub fn is_curious(&self) -> bool {
        !self.unchecked.is_empty()
    }

    /// Whether this packet has an extension that no group has told about.
    pub fn is_curious_about(&self, packet: Bytes) -> bool {
        extensions::in_packet(packet)
            .iter()
            .any(|element| self.unchecked.iter().any(|entry| entry.0 == element.id))
    }

    /// Learns from a complete group, whose packets have the extensions `elements`. `residue` adds the
    /// group and its repair packet up, with some extensions as zero, and gives the bytes at their places
    /// in a packet. Returns false if no reading makes them all zero.
    pub fn learn(
        &mut self,
        elements: &[Element],
        mut residue: impl FnMut(&ZeroedExtensions) -> Vec<u8>,
    ) -> bool {
        let mut ids: Vec<_> =
            elements.iter().map(|element| element.id).filter(|_| self.suspects.is_some()).collect();
        ids.retain(|id| !self.volatile.contains(id));
        ids.sort_by_key(|id| {
            (!self.doubtful.contains(id), self.unchecked.iter().all(|entry| entry.0 != *id), *id)
        });
        ids.dedup();
        ids.truncate(MAX_IDS);

        // Bit `i` of a reading says that `ids[i]` is the opposite of what is believed now.
        let residues: Vec<_> =
            (0..1 << ids.len()).map(|reading| residue(&self.flipped(&ids, reading))).collect();
        let fitting = |volatile: Option<u8>| {
            let is_volatile = |element: &&Element| {
                Some(element.id) == volatile || self.volatile.contains(&element.id)
            };
            let excused = |at: usize| {
                elements.iter().filter(is_volatile).any(|element| element.value.contains(&at))
            };
            let fits = |&reading: &usize| {
                residues[reading].iter().enumerate().all(|(at, &byte)| byte == 0 || excused(at))
            };
            Some((volatile, (0..residues.len()).filter(fits).collect::<Vec<_>>()))
                .filter(|found| !found.1.is_empty())
        };
        let Some((volatile, readings)) =
            [None].into_iter().chain(ids.iter().copied().map(Some)).find_map(fitting)
        else {
            return false;
        };
        let best =
            readings.iter().copied().min_by_key(|reading| reading.count_ones()).unwrap_or_default();
        self.zeroed = self.flipped(&ids, best);
        self.volatile.extend(volatile);
        for (bit, &id) in ids.iter().enumerate() {
            let told = Some(id) == volatile
                || readings.iter().all(|reading| (reading ^ best) >> bit & 1 == 0);
            self.unchecked
                .iter_mut()
                .filter(|entry| entry.0 == id)
                .for_each(|entry| entry.1 = if told { 0 } else { entry.1 - 1 });
        }
        self.unchecked.retain(|entry| entry.1 > 0);
        self.doubtful.retain(|id| self.unchecked.iter().any(|entry| entry.0 == *id));
        true
    }

    fn flipped(&self, ids: &[u8], reading: usize) -> ZeroedExtensions {
        let mut zeroed = self.zeroed.clone();
        for (_, &id) in ids.iter().enumerate().filter(|(bit, _)| reading >> bit & 1 != 0) {
            match zeroed.first_of(id) {
                Some(_) => zeroed.remove(id),
                None => zeroed.insert(
                    id,
                    self.suspects.as_ref().and_then(|known| known.first_of(id)).unwrap_or(0),
                ),
            }
        }
        zeroed
    }

    fn is_volatile(&self, id: u8) -> bool {
        self.volatile.contains(&id) || (self.held_back >= PATIENCE && self.doubtful.contains(&id))
    }

    /// Whether any extension could put noise into a rebuilt packet.
    pub fn is_wary(&self) -> bool {
        !self.doubtful.is_empty() || !self.volatile.is_empty()
    }

    /// Notes a packet that goes into the sum for a lost one.
    pub fn expose(&self, packet: Bytes, exposure: &mut Exposure) {
        if !self.is_wary() {
            return;
        }
        for Element { id, value, .. } in extensions::in_packet(packet) {
            if !self.is_volatile(id) {
                exposure.doubtful |= self.doubtful.contains(&id);
            } else if !exposure.volatile.contains(&value) {
                exposure.volatile.push(value);
            }
        }
    }

    /// Returns false if a rebuilt packet may have noise in it. Else clears its volatile values.
    pub fn clean(&self, packet: &mut [u8], exposure: &Exposure) -> bool {
        if exposure.doubtful || exposure.volatile.is_empty() {
            return !exposure.doubtful;
        }
        let mut own = extensions::in_packet(Bytes::one(packet));
        own.retain(|element| self.is_volatile(element.id));
        own.iter().for_each(|element| packet[element.value.clone()].fill(0));
        exposure.volatile.iter().all(|place| own.iter().any(|element| element.value == *place))
    }

    /// Counts a packet that [`Self::clean`] has refused.
    pub fn hold_back<P>(&mut self, cx: &mut Context<P>) {
        cx.discard("the packet that it gives depends on a header extension that may have changed on the way");
        self.held_back = self.held_back.saturating_add(1);
        if self.held_back > 4 * PATIENCE {
            cx.warn(Warning::HeldBack);
        }
    }
}

impl Exposure {
    /// Whether the sum is exact.
    pub fn is_clear(&self) -> bool {
        !self.doubtful && self.volatile.is_empty()
    }
}
