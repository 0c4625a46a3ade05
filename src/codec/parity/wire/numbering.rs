//! The numbering that the words of FlexFEC draft 02 have, in section 4.2 and figure 14.
//!
//! There the packet at SN base is always in the group, mask bit j is SN base + j + 1, a row has M + 1
//! packets and a column N + 1. So each group is written as one that has a packet less.

use super::{Cover, Covers, Format, GroupKind, Level, Members, Outgoing, Parity, Signalling};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Numbering {
    #[default]
    Libwebrtc,
    DraftText,
}

/// Corrects a packet that was read in libwebrtc's numbering, and carries its own geometry.
pub fn from_draft_text(parity: &mut Parity) -> Option<()> {
    for cover in &mut parity.levels[0].0 {
        cover.members = match cover.members {
            Members::Mask(mask) => Members::Mask(mask << 1 | 1),
            Members::Stride { step, count } => {
                Members::Stride { step, count: count.checked_add(1)? }
            }
        };
    }
    Some(())
}

/// `None` if this numbering cannot name the group.
pub fn write_draft_text(format: Format, parity: &Outgoing) -> Option<Vec<u8>> {
    let level = &parity.levels[0];
    // M=0 is no row, and N=1 no column.
    let least = if matches!(parity.kind, GroupKind::Column { .. }) { 3 } else { 2 };
    let signalling = match parity.signalling {
        Signalling::Offsets if level.covers[0].members.offsets().count() < least => {
            Signalling::Mask
        }
        other => other,
    };
    let shorten = |cover: &Cover| {
        let members = match (signalling, cover.members) {
            (Signalling::Mask, members) if members.span() > format.reach() => return None,
            (Signalling::Mask, members) => Members::Mask(members.mask() >> 1),
            (_, Members::Stride { step, count }) => Members::Stride { step, count: count - 1 },
            (_, Members::Mask(mask)) => Members::Mask(mask & (mask - 1)),
        };
        Some(Cover { members, ..*cover })
    };
    let covers = level.covers.iter().map(shorten).collect::<Option<Covers>>()?;
    Some(format.write(&Outgoing {
        signalling,
        levels: &[Level { covers: &covers, ..*level }],
        ..*parity
    }))
}
