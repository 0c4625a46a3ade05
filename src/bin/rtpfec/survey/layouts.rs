//! The layouts that a lane's packets might have, judged by those packets alone.

use std::collections::{BTreeMap, BTreeSet};

use super::Lane;
use crate::capture::Datagram;
use crate::wire::{
    Carriage, Code, Format, Groups, Layout, Numbering, OutOfBand, Parameters, PayloadId, RaptorId,
    Red, Top,
};

/// The repair packets by which a layout is judged.
const GLANCE: usize = 48;

/// The farthest that one repair packet's group lies from the next one's.
pub const NEAR: u16 = 3000;

/// How far beyond its lowest an encoder is believed to pick a Raptor symbol's number.
const ESI_SPREAD: u32 = 4096;

/// RFC 6681's own example has this, though its list of sizes does not.
const EXAMPLE_KMAX: u32 = 8192;

/// The ids of Raptor source flows that are tried.
const FLOW_IDS: u8 = 16;

/// Where two formats are the same on the wire, the one in wider use comes first.
const PARITY: [(Format, Numbering); 9] = [
    (Format::Smpte2022, Numbering::Libwebrtc),
    (Format::FlexDraft03, Numbering::Libwebrtc),
    (Format::FlexDraft02, Numbering::Libwebrtc),
    (Format::FlexDraft02, Numbering::DraftText),
    (Format::FlexDraft03, Numbering::DraftText),
    (Format::Rfc8627, Numbering::Libwebrtc),
    (Format::Rfc5109, Numbering::Libwebrtc),
    (Format::Ulp00, Numbering::Libwebrtc),
    (Format::Rfc2733, Numbering::Libwebrtc),
];

/// The likeliest first.
pub fn of(lane: Lane, packets: &[&Datagram]) -> Vec<Layout> {
    let apart = |code, pt| Layout { code, carriage: Carriage::Separate, pt };
    let mut layouts = Vec::new();
    match lane {
        Lane::Rtp(_, pt) => {
            let parity = PARITY.map(|(format, numbering)| Code::Parity(format, numbering, None));
            layouts.extend(parity.map(|code| apart(code, Some(pt))));
            let drafts = [Format::FlexDraft03, Format::FlexDraft02];
            layouts.extend(drafts.into_iter().filter_map(|draft| out_of_band(draft, pt, packets)));
            layouts.extend(raptor(true, packets).map(|code| apart(code, Some(pt))));
            layouts.extend(in_red(pt, packets));
        }
        Lane::Bare(_) => layouts.extend(raptor(false, packets).map(|code| apart(code, None))),
    }
    let mut judged: Vec<_> = layouts
        .into_iter()
        .filter_map(|layout| Some((misread(&layout, packets)?, layout)))
        .collect();
    judged.sort_by_key(|(misread, _)| *misread);
    judged.into_iter().map(|(_, layout)| layout).collect()
}

fn glance(layout: &Layout, packets: &[&Datagram]) -> Vec<Groups> {
    packets.iter().filter_map(|packet| layout.read(&packet.bytes)).take(GLANCE).collect()
}

/// How many packets cannot be read in this layout. `None` if that is many, or if what they name
/// jumps about, as the bytes of media would.
fn misread(layout: &Layout, packets: &[&Datagram]) -> Option<usize> {
    let read = glance(layout, packets);
    let mut latest = BTreeMap::new();
    let (mut steps, mut jumps) = (0, 0);
    for group in read.iter().flatten() {
        if let Some(before) = latest.insert(group.ssrc, group.base) {
            steps += 1;
            jumps += usize::from(!is_near(before, group.base));
        }
    }
    let misread = read.iter().filter(|groups| groups.is_empty()).count();
    let repeats = steps > 0 || read.len() <= 2;
    (!latest.is_empty() && repeats && 4 * misread <= read.len() && 4 * jumps <= steps)
        .then_some(misread)
}

fn is_near(a: u16, b: u16) -> bool {
    a.wrapping_sub(b).cast_signed().unsigned_abs() <= NEAR
}

fn commonest<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::<T, usize>::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    counts.into_iter().rev().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}

/// A FlexFEC flow whose packets do not carry their grid shows it by their bases. Rows are `l`
/// apart. Columns come in runs of `l` that are 1 apart, and the runs are `l * d` apart.
fn out_of_band(format: Format, pt: u8, packets: &[&Datagram]) -> Option<Layout> {
    let layout = |grid| {
        let code = Code::Parity(format, Numbering::Libwebrtc, grid);
        Layout { code, carriage: Carriage::Separate, pt: Some(pt) }
    };
    let any = OutOfBand { l: 1, d: 1, top: Top::Row, row_pt: None };
    misread(&layout(Some(any)), packets)?;
    let needs_grid = |packet: &&&Datagram| {
        layout(None).read(&packet.bytes).is_some_and(|groups| groups.is_empty())
    };
    let bare: Vec<_> = packets.iter().take(16 * GLANCE).filter(needs_grid).copied().collect();
    let base = |packet: &&Datagram| Some(layout(Some(any)).read(&packet.bytes)?.first()?.base);
    let mut bases: Vec<_> = bare.iter().filter_map(base).collect();
    bases.dedup();
    let runs = bases.chunk_by(|a, b| b.wrapping_sub(*a) == 1);
    let l = runs.clone().map(<[u16]>::len).max()?;
    let starts: Vec<_> = runs.map(|run| run[0]).collect();
    let period = usize::from(commonest(starts.windows(2).map(|two| two[1].wrapping_sub(two[0])))?);
    let grid = match l {
        1 => OutOfBand { l: period.try_into().ok()?, ..any },
        _ => {
            let (l, d) = (l.try_into().ok()?, (period / l).try_into().ok()?);
            OutOfBand { l, d, top: Top::Column, row_pt: None }
        }
    };
    Some(layout(Some(grid)))
}

/// What may travel in the lane, if its payload type is RED's.
fn in_red(red_pt: u8, packets: &[&Datagram]) -> Vec<Layout> {
    let (mut primary, mut redundant) = (BTreeSet::new(), BTreeSet::new());
    for packet in packets {
        if let Some(red) = Red::parse(&packet.bytes) {
            primary.insert(red.primary_pt());
            redundant.extend(red.redundant_pts());
        }
        if primary.len() + redundant.len() > 8 {
            return Vec::new();
        }
    }
    let parity = |format| Code::Parity(format, Numbering::Libwebrtc, None);
    let mut layouts = Vec::new();
    for &pt in primary.iter().filter(|_| primary.len() > 1) {
        let carriage = Carriage::SharedSequence { red_pt: Some(red_pt) };
        layouts.push(Layout { code: parity(Format::Rfc5109), carriage, pt: Some(pt) });
    }
    for &pt in &redundant {
        let codes = match primary.contains(&pt) {
            true => vec![Code::Copies],
            false => [Format::Rfc5109, Format::Ulp00, Format::Rfc2733].map(parity).into(),
        };
        let carriage = Carriage::Red { pt: red_pt };
        layouts.extend(codes.into_iter().map(|code| Layout { code, carriage, pt: Some(pt) }));
    }
    layouts
}

/// No packet tells Raptor's parameters, but its payload IDs leave few that are possible.
fn raptor(repair_rtp: bool, packets: &[&Datagram]) -> impl Iterator<Item = Code> + use<> {
    let mut found = Vec::new();
    for (scheme, payload_id) in
        [6, 4].into_iter().flat_map(|s| [(s, PayloadId::A), (s, PayloadId::B)])
    {
        let layout = Parameters { payload_id, repair_rtp, ..Parameters::new(scheme) };
        let some = &packets[..packets.len().min(4 * GLANCE)];
        let ids: Vec<_> =
            some.iter().filter_map(|packet| RaptorId::read(&layout, &packet.bytes)).collect();
        let jumps = ids.windows(2).filter(|two| !is_near(two[0].block, two[1].block)).count();
        // Format B's shorter block number reads in format A as one that steps by 256.
        let is_b = scheme == 4
            && payload_id == PayloadId::A
            && ids.iter().all(|id| id.block % 256 == 0)
            && ids.iter().any(|id| id.block != ids[0].block);
        if is_b || 4 * (some.len() - ids.len() + jumps) > some.len() {
            continue;
        }
        for (symbol_size, several) in symbol_sizes(&ids, layout.is_sequenced()) {
            let codes = raptor_codes(Parameters { symbol_size, ..layout }, &ids);
            let matters = |at| several && layout.is_sequenced() && at < 3;
            found.extend(codes.into_iter().zip((0..).map(matters)));
        }
    }
    // The flow's id matters only where a packet has several symbols. It is tried with the likeliest.
    let with_id = move |flow_id| {
        let matters = found.clone().into_iter().filter(move |found| flow_id == 0 || found.1);
        matters.map(move |(parameters, _)| Code::Raptor(Parameters { flow_id, ..parameters }))
    };
    (0..FLOW_IDS).flat_map(with_id)
}

/// Each with whether a packet then has several symbols.
fn symbol_sizes(ids: &[RaptorId], sequenced: bool) -> Vec<(usize, bool)> {
    let gcd = |mut a: usize, mut b| {
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a
    };
    let common = ids.iter().map(|id| id.length).fold(0, gcd);
    // A packet's symbols show in the step to the next ESI, and in a block's symbols over its packets.
    let by_step = ids.windows(2).filter_map(|two| match two[1].block.wrapping_sub(two[0].block) {
        0 => two[0].length.checked_div(two[1].esi.checked_sub(two[0].esi)? as usize),
        packets => {
            sequenced.then(|| two[0].length * usize::from(packets) / usize::from(two[0].symbols))
        }
    });
    let by_step = commonest(by_step).filter(|&size| size < common && common.is_multiple_of(size));
    let longest = ids.iter().map(|id| id.length).max();
    // Where neither tells, a block of packets of one length has a multiple of their symbols.
    let each = ids.iter().map(|id| usize::from(id.symbols)).fold(common, gcd);
    let by_blocks = (each > 1).then(|| common / each);
    let sizes =
        [Some(common), by_step.or(by_blocks)].into_iter().flatten().filter(|&size| size >= 4);
    let mut sizes: Vec<_> = sizes.map(|size| (size, Some(size) < longest)).collect();
    // With no size set, a symbol is as long as the block's longest packet needs. Such lengths seldom
    // differ by a large factor.
    let has_steps = common >= 16 && Some(common) < longest;
    sizes.insert(if has_steps { sizes.len() } else { 0 }, (0, false));
    sizes
}

/// The schemes and block sizes that fit. `layout` has scheme 6 or 4.
fn raptor_codes(layout: Parameters, ids: &[RaptorId]) -> Vec<Parameters> {
    let lowest = ids.iter().map(|id| id.esi).min().unwrap_or_default();
    let spare = ids.iter().map(|id| id.esi - u32::from(id.symbols)).min().unwrap_or_default();
    let largest = ids.iter().map(|id| u32::from(id.symbols)).max().unwrap_or_default();
    let scheme = |scheme| {
        let Parameters { kmax, .. } = Parameters::new(scheme);
        Parameters { scheme, kmax, ..layout }
    };
    // A padded block's repair symbols are numbered from kmax on, and others' from the block's size.
    // With plain Raptor, which has only format A and few sizes, an encoder may pick any above that.
    let (mut padded, mut unpadded) = (Vec::new(), Vec::new());
    for odd in 0..if layout.payload_id == PayloadId::A { 2 } else { 1 } {
        let (default, spread) =
            (scheme(layout.scheme - odd), [ESI_SPREAD, u32::MAX][usize::from(odd)]);
        let possible = largest.max(lowest.saturating_sub(spread))..=lowest.min(u16::MAX.into());
        let allowed = possible.clone().rev().filter(|&kmax| default.kmax_from(kmax) == Some(kmax));
        let named = [default.kmax, EXAMPLE_KMAX].into_iter().take(2 - usize::from(odd));
        let sizes = named
            .filter(|kmax| possible.contains(kmax))
            .chain(allowed.take([2, 15][usize::from(odd)]));
        padded.extend(sizes.map(|kmax| Parameters { kmax, ..default }));

        let (plain, compat) = (scheme(2 - odd), Parameters { unpadded: true, ..default });
        let widest = |code: Parameters| Parameters { kmax: code.nearest_kmax(u32::MAX), ..code };
        unpadded.extend(match layout.is_sequenced() {
            _ if spare > spread => None,
            false => Some(if 2 * largest <= plain.kmax { plain } else { widest(plain) }),
            true => {
                (layout.payload_id == PayloadId::B && layout.repair_rtp).then(|| widest(compat))
            }
        });
    }
    let is_padded = spare > 0 && lowest - largest.min(lowest) < ESI_SPREAD;
    let mut codes = if is_padded { [padded, unpadded] } else { [unpadded, padded] }.concat();
    codes.dedup();
    codes
}
