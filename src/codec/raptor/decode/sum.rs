//! A repair symbol as a sum of packets that take one symbol each, and the arithmetic on it.
//!
//! Here it does not matter which block a repair packet is of, so blocks that overlap are solved as
//! one system.

use std::ops::Range;

use crate::codec::math::gf256;
use crate::codec::packet::{Bytes, Packet, is_zero};
use crate::codec::raptor::check::{self, Check};
use crate::codec::raptor::code::adu;
use crate::codec::raptor::code::generator::Row;
use crate::codec::raptor::parameters::ADU_HEADER;
use crate::codec::receive::{Combination, Lookup, Media, Position, Rebuilt, Sum, Verified};
use crate::codec::rtp::FixedHeader;

pub struct SymbolSum<P> {
    pub packet: P,
    pub number: u16,
    /// Where in `packet` it lies.
    pub symbol: Range<usize>,
    pub check: Option<Check>,
    /// It covers `span` packets from `base` on, each with its coefficient in `row`.
    pub base: Position,
    pub span: usize,
    pub row: Row,
}

impl<P: Packet> Sum for SymbolSum<P> {
    fn terms(&self, mut visit: impl FnMut(Position, u8)) {
        let terms = (0..).zip(&self.row[..self.span]).filter(|term| *term.1 != 0);
        terms.for_each(|(offset, &factor)| visit(self.base.plus(offset), factor));
    }

    fn number(&self) -> u16 {
        self.number
    }

    fn bytes(&self) -> usize {
        self.symbol.end
    }

    fn has_check(&self) -> bool {
        self.check.is_some()
    }
}

/// Why sums could not be added up.
enum Failure {
    Expired,
    /// A packet is longer than the symbols that are said to cover it.
    TooLong,
}

/// The first `length` bytes of the symbol that a combination comes to, and its check if it has one.
fn add_up<P: Packet>(
    combination: &Combination<SymbolSum<P>>,
    (length, checked): (usize, bool),
    media: Media<P>,
) -> Result<(Vec<u8>, Check), Failure> {
    let size = combination.sums.iter().map(|(sum, _)| sum.symbol.len()).max().unwrap_or(0);
    let (mut symbol, mut total) = (vec![0; size.min(length)], Check::default());
    for &(sum, weight) in &combination.sums {
        let part = sum.symbol.start..sum.symbol.end.min(sum.symbol.start + symbol.len());
        let add = |at, piece: &[u8]| gf256::add_product(&mut symbol[at..], weight, piece);
        sum.packet.read(|bytes| bytes.for_each(part, add));
        check::add(&mut total, weight, sum.check.unwrap_or_default());
    }
    for &(member, factor) in combination.members {
        let Lookup::Present(slot, packet) = media.streams.lookup(member) else {
            return Err(Failure::Expired);
        };
        if ADU_HEADER + slot.length as usize > size {
            return Err(Failure::TooLong);
        }
        let zeroed = media.zeroed(member.run);
        let packet = zeroed.map_or(packet.into(), |zeroed| zeroed.apply(packet));
        adu::add_product(&mut symbol, factor, &packet);
        if checked {
            let hash = || check::of(&packet);
            check::add(
                &mut total,
                factor,
                if zeroed.is_some() { hash() } else { *slot.hash.get_or_init(hash) },
            );
        }
    }
    Ok((symbol, total))
}

pub fn rebuild<P: Packet>(
    target: Position,
    combination: &Combination<SymbolSum<P>>,
    media: Media<P>,
) -> Rebuilt {
    let checked = combination.has_check();
    let (symbol, expected) = match add_up(combination, (usize::MAX, checked), media) {
        Ok(sums) => sums,
        Err(Failure::Expired) => return Rebuilt::Expired,
        Err(Failure::TooLong) => return Rebuilt::Wrong,
    };
    let packet =
        adu::read_header(&symbol, true).and_then(|(_, length)| adu::extract(&symbol, length));
    let is_target = |packet: &Vec<u8>| {
        FixedHeader::parse(Bytes::one(packet)).is_some_and(|fixed| fixed.id() == target.id())
    };
    let Some(packet) = packet.filter(is_target) else { return Rebuilt::Wrong };
    match checked.then(|| check::of(&packet)) {
        None => Rebuilt::Whole(packet, Verified::Nothing),
        Some(hash) if hash == expected => Rebuilt::Whole(packet, Verified::All),
        Some(hash) if hash[..check::BODY] == expected[..check::BODY] => {
            Rebuilt::Whole(packet, Verified::Body)
        }
        Some(_) => Rebuilt::Wrong,
    }
}

pub fn residue<P: Packet>(
    combination: &Combination<SymbolSum<P>>,
    length: usize,
    media: Media<P>,
) -> Option<Vec<u8>> {
    let (mut symbol, _) =
        add_up(combination, (length.saturating_add(ADU_HEADER), false), media).ok()?;
    is_zero(symbol.get(1..ADU_HEADER)?).then(|| symbol.split_off(ADU_HEADER))
}
