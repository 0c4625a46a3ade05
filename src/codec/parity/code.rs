//! Which packets form groups: a pattern that repeats every `period` packets.

use std::ops::Range;

use smallvec::SmallVec;

/// The type of protection of a grid, numbered as FlexFEC's `ToP`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Top {
    Column,
    Row,
    TwoD,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKind {
    Row {
        /// Columns protect the same packets.
        with_columns: bool,
    },
    Column {
        stride: u8,
    },
    Mask,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub kind: GroupKind,
    /// Ascending, counted in packets from the start of the period. They may reach into later ones.
    pub offsets: Vec<usize>,
    /// Its repair packet follows the packet at this offset.
    pub due: usize,
    /// Above 0, it rides in the repair packet of a group of level 0.
    pub level: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code {
    period: usize,
    groups: Vec<Group>,
    /// The bytes after the fixed header that each level protects; `usize::MAX` ends "all the rest".
    levels: Vec<Range<usize>>,
    uneven: bool,
    places: Vec<Place>,
}

/// What happens at one offset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Place {
    /// The groups that its packet joins.
    pub joins: SmallVec<[u16; 4]>,
    /// The groups of level 0 whose repair packets follow that packet.
    pub dues: SmallVec<[u16; 4]>,
    /// A group is due, or the period ends.
    pub ends: bool,
}

pub const ALL_BYTES: Range<usize> = 0..usize::MAX;

impl Code {
    pub(super) fn new(period: usize, groups: Vec<Group>, levels: Vec<Range<usize>>) -> Self {
        let span = groups.iter().map(|group| group.due + 1).fold(period, usize::max);
        let mut places = vec![Place::default(); span];
        places[period - 1].ends = true;
        for (number, group) in (0..).zip(&groups) {
            group.offsets.iter().for_each(|&offset| places[offset].joins.push(number));
            places[group.due].dues.extend((group.level == 0).then_some(number));
            places[group.due].ends = true;
        }
        Self { period, groups, uneven: levels != [ALL_BYTES], levels, places }
    }

    /// `l` columns by `d` rows. Columns go out together at the end of the block, so that a burst of
    /// `l` cannot take both a packet and its repair.
    pub fn grid(l: u8, d: u8, top: Top) -> Self {
        let columns = usize::from(l);
        let rows = if top == Top::Row { 1 } else { usize::from(d) };
        let row = |row: usize| Group {
            kind: GroupKind::Row { with_columns: top == Top::TwoD },
            offsets: (row * columns..(row + 1) * columns).collect(),
            due: (row + 1) * columns - 1,
            level: 0,
        };
        let column = |column: usize| Group {
            kind: GroupKind::Column { stride: l },
            offsets: (column..rows * columns).step_by(columns).collect(),
            due: rows * columns - 1,
            level: 0,
        };
        let row_groups = (0..rows).filter(|_| top != Top::Column).map(row);
        let column_groups = (0..columns).filter(|_| top != Top::Row).map(column);
        Self::new(rows * columns, row_groups.chain(column_groups).collect(), vec![ALL_BYTES])
    }

    pub fn period(&self) -> usize {
        self.period
    }

    /// L, D and the type of protection, if it is a grid. With rows alone, D is 1.
    pub fn as_grid(&self) -> Option<(usize, usize, Top)> {
        let (l, top) = match (self.groups.first()?.kind, self.groups.last()?.kind) {
            (GroupKind::Row { .. }, GroupKind::Column { stride }) => (stride.into(), Top::TwoD),
            (_, GroupKind::Column { stride }) => (stride.into(), Top::Column),
            (_, GroupKind::Row { .. }) => (self.period, Top::Row),
            (_, GroupKind::Mask) => return None,
        };
        Some((l, self.period / l, top))
    }

    /// Whether some bytes of a packet are protected less than others.
    pub fn is_uneven(&self) -> bool {
        self.uneven
    }

    /// In one period.
    pub fn repair_packets(&self) -> usize {
        self.groups.iter().filter(|group| group.level == 0).count()
    }

    /// The most packets from the first to the last of one group.
    pub fn widest_group(&self) -> usize {
        let span = |group: &Group| Some(group.offsets.last()? - group.offsets.first()? + 1);
        self.groups.iter().filter_map(span).max().unwrap_or(0)
    }

    /// The packets that one round of the pattern takes until its last group is due.
    pub(super) fn span(&self) -> usize {
        self.places.len()
    }

    pub(super) fn groups(&self) -> &[Group] {
        &self.groups
    }

    pub(super) fn levels(&self) -> &[Range<usize>] {
        &self.levels
    }

    pub(super) fn place(&self, offset: usize) -> &Place {
        &self.places[offset]
    }
}
