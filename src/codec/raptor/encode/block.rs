//! Sums a source block into repair packets.

use crate::codec::output::Warning;
use crate::codec::raptor::EncoderConfig;
use crate::codec::raptor::check::{self, Check};
use crate::codec::raptor::code::adu::{Adu, AduPlace};
use crate::codec::raptor::code::symbols::{Accumulator, Shape};
use crate::codec::raptor::payload_id::RepairId;
use crate::codec::rtp::{EXTENSION, FIXED_LENGTH, MARKER};
use crate::codec::send::{Departure, EncodeContext, Kept, Origin, Unsent};

/// What a repair packet may add to the longest media packet, and the UDP payload that any IPv6 path
/// carries. One that passes both draws a warning.
const HEADROOM: usize = 40;
const SAFE_LENGTH: usize = 1232;
/// After so many media packets, the longest so far is taken to be the payloader's limit.
const SAMPLE: u64 = 50;

pub struct SourceBlock<'a> {
    config: &'a EncoderConfig,
    /// At least one.
    packets: &'a [&'a Kept],
    /// Its SBN, or the number of its first packet.
    name: u16,
    pub shape: Shape,
    /// The symbols in a repair packet.
    pub per_packet: u32,
}

impl<'a> SourceBlock<'a> {
    pub fn new(config: &'a EncoderConfig, packets: &'a [&'a Kept], sbn: u16) -> Self {
        let (parameters, lengths) =
            (&config.parameters, packets.iter().map(|kept| kept.bytes.len()));
        let longest = lengths.clone().max().unwrap_or_default();
        let per_packet = parameters.symbols(longest);
        let (name, sbl) = match parameters.is_sequenced() {
            true => (packets[0].fixed.seq, packets.len() as u32 * per_packet),
            false => (sbn, lengths.map(|length| parameters.symbols(length)).sum()),
        };
        let shape = Shape::new(parameters, sbl, parameters.size_for(longest));
        Self { config, packets, name, shape, per_packet }
    }

    fn adus(&self) -> impl Iterator<Item = Adu<'a>> {
        let parameters = &self.config.parameters;
        self.packets.iter().scan(0, |esi, kept| {
            let (flow, symbols) = match self.shape.sequenced {
                true => (parameters.flow_id, self.per_packet),
                false => (kept.flow, parameters.symbols(kept.bytes.len())),
            };
            let esi = std::mem::replace(esi, *esi + symbols);
            Some(Adu { place: AduPlace { esi, flow }, packet: &kept.bytes })
        })
    }

    /// The same combination of the packets' checks as the symbol `esi` is of the packets.
    fn check(&self, esi: u32) -> Option<Check> {
        let mut sum = Check::default();
        for (kept, &factor) in self.packets.iter().zip(&*self.shape.rows()?.row(esi)?) {
            let check = kept.check.get_or_init(|| check::of(&kept.bytes));
            check::add(&mut sum, factor, *check);
        }
        Some(sum)
    }

    /// Sends the repair symbols `esis`. Returns `None` if there are none to be had.
    pub fn send<P>(
        &self,
        esis: &[u32],
        departure: Departure,
        out: &mut EncodeContext<P>,
    ) -> Option<()> {
        let Self { config, packets, name, shape, .. } = *self;
        let origin = Origin::from(&packets.last().filter(|_| !esis.is_empty())?.fixed);
        let mut accumulator = Accumulator::default();
        accumulator.encode(&shape, shape.path(esis.len()), esis, self.adus())?;
        let (symbols, per_packet) = (accumulator.symbols(), self.per_packet as usize);
        let count = esis.len() / per_packet;
        log_packet!(
            out.cx,
            "{count} repair packets cover {} packets, as block {name}",
            packets.len()
        );

        for first in (0..esis.len()).step_by(per_packet) {
            let mut bytes = Vec::with_capacity(HEADROOM + per_packet * shape.size);
            if config.parameters.repair_rtp {
                bytes.resize(FIXED_LENGTH, 0);
                bytes[1] = if first + per_packet == esis.len() { MARKER } else { 0 };
            }
            if config.checked {
                bytes[0] = EXTENSION;
                bytes.extend(check::extension(self.check(esis[first])?));
            }
            RepairId { block: name, sbl: shape.sbl, esi: esis[first] }
                .write(&config.parameters, &mut bytes);
            for row in first..first + per_packet {
                bytes.extend_from_slice(&symbols.row(row)[..shape.size]);
            }
            warn_if_long(bytes.len(), out);
            out.send_at(Unsent { bytes, row: false, origin }, departure);
        }
        Some(())
    }
}

fn warn_if_long<P>(repair: usize, out: &mut EncodeContext<P>) {
    let media = out.outlet.longest_media;
    let is_known = out.cx.stats.media_packets >= SAMPLE || media > SAFE_LENGTH;
    if is_known && repair > SAFE_LENGTH.max(media + HEADROOM) {
        out.cx.warn(Warning::LongRepair { repair, media });
    }
}
