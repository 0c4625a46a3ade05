//! The block that an encoder is filling.
//!
//! A block's code depends on its size and its longest packet, which are known only at its end. So
//! packets are summed as they pass on the guess that the block will fill and look like its first
//! packet or the block before. They are also held, by reference, for when the guess is wrong.

use std::ops::Range;

use crate::codec::math::matrix::Matrix;
use crate::codec::packet::{Bytes, Packet};
use crate::codec::raptor::code::adu::{Adu, AduPlace};
use crate::codec::raptor::code::selection;
use crate::codec::raptor::code::symbols::{Accumulator, Path, Shape};
use crate::codec::raptor::payload_id::RepairId;
use crate::codec::raptor::{Fountain, Parameters};
use crate::codec::rtp::FIXED_LENGTH;

type Esis = smallvec::SmallVec<[u32; 8]>;

/// A datagram on its way through an encoder, while its bytes are mapped.
pub struct Datagram<'a, P> {
    pub packet: &'a P,
    pub bytes: Bytes<'a>,
    pub flow: u8,
}

/// The packets of a block that fills.
#[derive(Clone, Copy)]
pub struct FullBlock {
    pub media: usize,
    pub repair: usize,
}

/// The shape that is being summed for.
struct Guess {
    shape: Shape,
    /// The symbols in a repair packet.
    per_packet: u32,
    esis: Esis,
}

pub struct SourceBlock<P> {
    /// Each with its flow and the symbols before it, if packets take only what they need.
    packets: Vec<(P, u8, u32)>,
    symbols: u32,
    longest: usize,
    guess: Option<Guess>,
    /// The longest packet of the block before, unless guessing that would have been in vain.
    expected: Option<usize>,
    accumulator: Accumulator,
}

impl<P> Default for SourceBlock<P> {
    fn default() -> Self {
        Self {
            packets: Vec::new(),
            symbols: 0,
            longest: 0,
            guess: None,
            expected: Some(0),
            accumulator: Accumulator::default(),
        }
    }
}

/// A repair packet with these `rows` of `symbols`, each of `size` bytes. Where it is RTP, its header is
/// left zero.
pub fn repair_packet(
    parameters: &Parameters,
    id: RepairId,
    symbols: &Matrix,
    rows: Range<usize>,
    size: usize,
) -> Vec<u8> {
    let mut packet = Vec::with_capacity(FIXED_LENGTH + 7 + rows.len() * size);
    packet.resize(if parameters.repair_rtp { FIXED_LENGTH } else { 0 }, 0);
    id.write(parameters, &mut packet);
    rows.for_each(|row| packet.extend_from_slice(&symbols.row(row)[..size]));
    packet
}

/// The ESI of each symbol in `packets` repair packets.
fn esis(parameters: &Parameters, shape: &Shape, per_packet: u32, packets: usize) -> Esis {
    let picks = shape.fountain == Fountain::Raptor
        && per_packet == 1
        && selection::applies(shape.sbl, packets);
    if let Some(rows) = picks.then(|| shape.rows()).flatten() {
        return Esis::from_slice(&rows.select(shape.sbl, packets));
    }
    let packets = packets.min(((parameters.esi_limit() - shape.k) / per_packet) as usize);
    (shape.k..).take(packets * per_packet as usize).collect()
}

impl<P: Packet> SourceBlock<P> {
    pub fn len(&self) -> usize {
        self.packets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// The ESI that the next packet gets in schemes 1 to 4.
    pub fn next_esi(&self) -> u32 {
        self.symbols
    }

    /// Whether a packet of `length` bytes still fits.
    pub fn has_room(&self, parameters: &Parameters, length: usize) -> bool {
        let longest = self.longest.max(length);
        let sbl = match parameters.is_sequenced() {
            true => (self.len() as u32 + 1) * parameters.symbols(longest),
            false => self.symbols + parameters.symbols(length),
        };
        parameters.holds(sbl, parameters.size_for(longest))
    }

    /// `full` is known unless a budget shapes the block.
    pub fn add(
        &mut self,
        parameters: &Parameters,
        datagram: &Datagram<P>,
        full: Option<FullBlock>,
    ) {
        let Datagram { packet, bytes, flow } = *datagram;
        let length = bytes.len();
        if self.is_empty() {
            self.guess = self
                .expected
                .zip(full)
                .and_then(|(expected, full)| self.begin(parameters, expected.max(length), full));
        }
        let symbols = parameters.symbols(length);
        self.guess.take_if(|guess| {
            symbols > guess.per_packet || parameters.size_for(length) > guess.shape.size
        });
        if let Some(guess) = &self.guess {
            let esi = if guess.shape.sequenced {
                self.len() as u32 * guess.per_packet
            } else {
                self.symbols
            };
            self.accumulator.add(AduPlace { esi, flow }, bytes);
        }
        self.packets.push((packet.clone(), flow, self.symbols));
        self.symbols += symbols;
        self.longest = self.longest.max(length);
    }

    fn begin(&mut self, parameters: &Parameters, longest: usize, full: FullBlock) -> Option<Guess> {
        let FullBlock { media, repair } = full;
        let (per_packet, size) = (parameters.symbols(longest), parameters.size_for(longest));
        let sbl = u32::try_from(media * per_packet as usize)
            .ok()
            .filter(|&sbl| parameters.holds(sbl, size))?;
        let shape = Shape::new(parameters, sbl, size);
        if repair == 0 || shape.path(repair * per_packet as usize) == Path::Crate {
            return None;
        }
        let esis = esis(parameters, &shape, per_packet, repair);
        self.accumulator.start(&shape, &esis)?;
        Some(Guess { shape, per_packet, esis })
    }

    /// Ends the block and returns up to `repair` repair packets for it. `name` is its SBN or ISN.
    /// Where they are RTP, their headers are left zero.
    pub fn close(&mut self, parameters: &Parameters, name: u16, repair: usize) -> Vec<Vec<u8>> {
        let packets = self.encode(parameters, name, repair).unwrap_or_default();
        self.clear();
        packets
    }

    pub fn clear(&mut self) {
        self.packets.clear();
        (self.symbols, self.longest, self.guess) = (0, 0, None);
    }

    fn encode(
        &mut self,
        parameters: &Parameters,
        name: u16,
        repair: usize,
    ) -> Option<Vec<Vec<u8>>> {
        if repair == 0 {
            return None;
        }
        let per_packet = parameters.symbols(self.longest);
        let sequenced = parameters.is_sequenced();
        let sbl = if sequenced { self.len() as u32 * per_packet } else { self.symbols };
        let shape = Shape::new(parameters, sbl, parameters.size_for(self.longest));
        let esis = esis(parameters, &shape, per_packet, repair);

        // Padding is zeros, so a guess that was too large in SBL or in T is as good as a right one.
        let guessed = self.guess.as_ref().is_some_and(|guess| {
            (guess.shape.k, guess.per_packet) == (shape.k, per_packet)
                && guess.esis.starts_with(&esis)
        });
        let in_vain = self.guess.is_some() && !guessed;
        self.expected = (!in_vain).then_some(self.longest);
        if !guessed {
            let adus = (0..).zip(&self.packets).map(|(number, (packet, flow, before))| Adu {
                place: AduPlace {
                    esi: if sequenced { number * per_packet } else { *before },
                    flow: *flow,
                },
                packet,
            });
            self.accumulator.encode(&shape, shape.path(esis.len()), &esis, adus)?;
        }

        let (per_packet, symbols) = (per_packet as usize, self.accumulator.symbols());
        let write = |first: usize| {
            let id = RepairId { block: name, sbl, esi: esis[first] };
            repair_packet(parameters, id, symbols, first..first + per_packet, shape.size)
        };
        Some((0..esis.len()).step_by(per_packet).map(write).collect())
    }
}
