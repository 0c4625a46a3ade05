//! Raptor as the sender's code.
//!
//! In schemes 5 and 6 a block is a run of consecutive RTP packets, which pass untouched. With one symbol
//! a packet, each repair packet can name a block of its own, and so blocks can overlap. In schemes 1 to
//! 4 a block has any datagrams of several flows, and each gets a payload ID appended.

mod block;
mod esis;

use block::SourceBlock;
use esis::Rotation;

use super::{EncoderConfig, check};
use crate::codec::Scheme;
use crate::codec::limits::RAPTOR_REACH;
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::rtp::SsrcRule;
use crate::codec::rtp::extensions::ZeroedExtensions;
use crate::codec::send::{
    Batch, Code, Departure, EncodeContext, Grouping, Kept, Profile, Reach, Sharing, Source, Step,
};

/// The longest block under a budget. Longer ones gain little and cost more for each packet.
const BUDGET_PACKETS: usize = 128;

const TOO_LARGE: Warning = Warning::Unprotected(
    "they are too large for a block of kmax symbols or for one repair packet; raise symbol-size or kmax",
);

impl EncoderConfig {
    pub(in crate::codec) fn profile(&self) -> Profile {
        let is_sequenced = self.parameters.is_sequenced();
        Profile {
            format: if self.checked { "rtpfec" } else { "raptor" },
            grid: None,
            overhead: 100.0 * self.repair_packets as f64 / self.protected_packets as f64,
            sharing: if is_sequenced { Sharing::OneStream } else { Sharing::Datagrams },
            flow: self.flow,
            ssrc_rule: self.parameters.repair_rtp.then_some(SsrcRule::Own),
            row_pt: None,
            red_pt: None,
            sends_media: true,
            pacing: self.pacing,
            retransmit: self.retransmit,
        }
    }

    fn can_protect(&self, length: usize) -> bool {
        self.parameters.can_protect(length + usize::from(self.checked) * check::EXTENSION_LENGTH)
    }
}

/// The packets of the open block.
#[derive(Default)]
struct Filled {
    packets: u32,
    /// If each takes only what it needs, as in schemes 1 to 4.
    symbols: u32,
    longest: usize,
}

pub struct Encoder {
    config: EncoderConfig,
    /// The number of the open block, in schemes 1 to 4.
    sbn: u16,
    filled: Filled,
    /// A packet has taken several symbols, which only plain blocks allow.
    fragmented: bool,
    rotation: Rotation,
}

impl Encoder {
    pub fn new(config: EncoderConfig) -> Self {
        let (filled, rotation) = (Filled::default(), Rotation::default());
        Self { config, sbn: 0, filled, fragmented: false, rotation }
    }

    fn end_block(&mut self) {
        let ended = std::mem::take(&mut self.filled).packets > 0;
        self.sbn = self.sbn.wrapping_add((ended && !self.config.parameters.is_sequenced()).into());
    }
}

impl<P: Packet> Code<P> for Encoder {
    fn admit(&mut self, source: &Source, out: &mut EncodeContext<P>) -> Result<Grouping, Warning> {
        let EncoderConfig { parameters, protected_packets, repair_packets, overlap, .. } =
            self.config;
        self.config.can_protect(source.length).then_some(()).ok_or(TOO_LARGE)?;
        self.fragmented |= parameters.symbols(source.length) > 1;
        Ok(if !out.has_budget() {
            Grouping::Fixed { media: protected_packets, repair: repair_packets }
        } else if overlap && parameters.is_sequenced() && !self.fragmented {
            Grouping::Sliding(Reach {
                packets: RAPTOR_REACH.min(parameters.kmax as usize),
                streams: 1,
            })
        } else {
            Grouping::Blocks(Reach { packets: BUDGET_PACKETS, streams: 1 })
        })
    }

    fn can_follow(&self, source: &Source) -> bool {
        let (parameters, fits) = (&self.config.parameters, self.config.can_protect(source.length));
        let longest = self.filled.longest.max(source.length);
        let holds = |sbl| parameters.holds(sbl, parameters.size_for(longest));
        match parameters.is_sequenced() {
            true => {
                let sbl = (self.filled.packets + 1) * parameters.symbols(longest);
                fits && source.step == Step::Next && holds(sbl)
            }
            false => !fits || holds(self.filled.symbols + parameters.symbols(source.length)),
        }
    }

    fn zeroed(&self) -> Option<&ZeroedExtensions> {
        Some(&self.config.zeroed).filter(|zeroed| !zeroed.is_empty())
    }

    fn send(
        &mut self,
        mut packet: P,
        source: &Source,
        grouping: Option<Grouping>,
        out: &mut EncodeContext<P>,
    ) {
        let (parameters, filled) = (&self.config.parameters, &mut self.filled);
        if !parameters.is_sequenced() {
            let esi = grouping.map_or(parameters.payload_id.outside(), |_| filled.symbols);
            let id = parameters.payload_id.write_source(self.sbn, esi);
            packet = packet.reframe(&[], 0..source.length, &id);
        }
        if grouping.is_some() {
            filled.packets += 1;
            filled.symbols += parameters.symbols(source.length);
            filled.longest = filled.longest.max(source.length);
        }
        out.cx.pass(source.flow, packet);
    }

    fn encode(&mut self, batch: Batch, out: &mut EncodeContext<P>) {
        if batch.repair > 0 {
            let packets: Vec<_> = batch.packets.collect();
            let block = SourceBlock::new(&self.config, &packets, self.sbn);
            let esis = match batch.grouping {
                Grouping::Sliding(_) => {
                    let fresh = (packets.len() - batch.fresh..packets.len()).collect();
                    self.rotation.pick(&block.shape, fresh, batch.repair)
                }
                _ => Some(esis::of_block(&self.config.parameters, &block, batch.repair)),
            };
            if esis.and_then(|esis| block.send(&esis, batch.departure, out)).is_none() {
                out.cx.stats.unprotected += batch.fresh as u64;
            }
        }
        self.end_block();
    }

    fn answer(
        &mut self,
        run: &[&Kept],
        wanted: &[usize],
        count: usize,
        out: &mut EncodeContext<P>,
    ) {
        let block = SourceBlock::new(&self.config, run, self.sbn);
        // Each one has all the wanted packets, so any of them will do.
        let pick = |_| self.rotation.pick(&block.shape, wanted.to_vec(), 1);
        if let Some(esis) = (0..count).map(pick).collect::<Option<Vec<_>>>() {
            block.send(&esis.concat(), Departure::Now, out);
        }
    }

    fn forget(&mut self) {
        self.end_block();
        (self.fragmented, self.rotation) = Default::default();
    }

    fn can_continue(&self, scheme: &Scheme) -> bool {
        matches!(scheme, Scheme::RaptorEncoder(new)
            if (new.parameters, &new.zeroed) == (self.config.parameters, &self.config.zeroed))
    }

    fn configure(&mut self, scheme: &Scheme) {
        if let Scheme::RaptorEncoder(config) = scheme {
            self.fragmented &= config.parameters == self.config.parameters;
            self.config = config.clone();
        }
    }
}
