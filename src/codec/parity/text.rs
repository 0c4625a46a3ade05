//! Codes from the texts of the `masks` and `levels` properties.

use std::ops::RangeInclusive;

use super::code::{ALL_BYTES, Code, Group, GroupKind};

/// Bounds the period, the offsets and the number of groups.
const MAX_MASK_ITEMS: usize = 255;
/// Bounds the groups that are open at once, where periods overlap.
const MAX_OPEN_GROUPS: usize = 1024;
const MAX_LEVELS: usize = 16;
/// Leaves room for the headers in one datagram.
const MAX_LEVEL_BYTES: usize = 65_000;

/// Says which part of a text is wrong, and what would fit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TextError(String);

macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err(TextError(format!($($message)*)));
        }
    };
}

fn number(text: &str, what: &str, range: RangeInclusive<usize>) -> Result<usize, TextError> {
    let number = text.parse().ok().filter(|n| range.contains(n) && !text.starts_with('+'));
    let (min, max) = range.into_inner();
    number
        .ok_or_else(|| TextError(format!("{what} is '{text}'; write a number from {min} to {max}")))
}

/// Spaces of any kind are fine around a part. Inside a number they are a mistake.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

impl Code {
    /// Reads `period:group,group`, where a group is offsets joined by `+`. No group may span more
    /// than `reach` packets.
    pub fn from_masks(text: &str, reach: usize) -> Result<Self, TextError> {
        let Some((period, list)) = text.split_once(':') else {
            let message = "there is no ':'; write period:group,group, such as 4:0+1+2,0+2+3,0+1+3";
            return Err(TextError(message.into()));
        };
        let period = number(trim(period), "the period", 1..=MAX_MASK_ITEMS)?;
        let mut groups = Vec::new();
        for (count, group) in (1..).zip(list.split(',').map(trim)) {
            ensure!(count <= MAX_MASK_ITEMS, "there are more than {MAX_MASK_ITEMS} groups");
            let name = format!("group {count} ('{group}')");
            let what = format!("an offset in {name}");
            let offsets = group.split('+').map(|at| number(trim(at), &what, 0..=MAX_MASK_ITEMS));
            let mut offsets = offsets.collect::<Result<Vec<_>, _>>()?;
            offsets.sort_unstable();
            let distinct = offsets.windows(2).all(|pair| pair[0] != pair[1]);
            ensure!(distinct, "{name} has an offset twice; name each packet once");
            let (first, last) = (offsets[0], offsets[offsets.len() - 1]);
            ensure!(
                last - first < reach,
                "{name} spans {} packets, but the format's mask reaches {reach}; \
                 its last offset can be at most {}",
                last - first + 1,
                first + reach - 1
            );
            groups.push(Group { kind: GroupKind::Mask, offsets, due: last, level: 0 });
        }
        let code = Self::new(period, groups, vec![ALL_BYTES]);
        let open = code.span().div_ceil(period) * code.groups().len();
        ensure!(
            open <= MAX_OPEN_GROUPS,
            "{open} groups would be open at once, and {MAX_OPEN_GROUPS} can be; \
             use a longer period or fewer groups"
        );
        Ok(code)
    }

    /// Reads `bytes:packets` for each level, and enforces RFC 5109 section 7.4.
    pub fn from_levels(text: &str, reach: usize) -> Result<Self, TextError> {
        let (mut ranges, mut sizes) = (Vec::new(), Vec::new());
        let mut start = 0;
        for (level, part) in text.split(',').map(trim).enumerate() {
            let name = format!("level {level} ('{part}')");
            ensure!(level < MAX_LEVELS, "there are more than {MAX_LEVELS} levels");
            let Some((bytes, packets)) = part.split_once(':') else {
                let message = format!("{name} has no ':'; write bytes:packets, as in 70:2,90:4");
                return Err(TextError(message));
            };
            ensure!(
                start != usize::MAX,
                "{name} follows '*'; only the last level can take the rest"
            );
            let end = match trim(bytes) {
                "*" => usize::MAX,
                bytes => {
                    let room = 1..=MAX_LEVEL_BYTES - start;
                    start + number(bytes, &format!("the length of {name}"), room)?
                }
            };
            let what = format!("the group size of {name}, which the format's mask must reach,");
            let size = number(trim(packets), &what, 1..=reach)?;
            // A level rides in the repair packet of the level below, so they must end together.
            let below = sizes.last().copied().unwrap_or(1);
            ensure!(
                size % below == 0,
                "{name} has groups of {size}, which is no multiple of the level below's {below}; \
                 {} would fit",
                size.next_multiple_of(below).min(reach / below * below)
            );
            ranges.push(start..end);
            sizes.push(size);
            start = end;
        }
        let period = sizes[sizes.len() - 1];
        let groups = sizes.iter().enumerate().flat_map(|(level, &size)| {
            (0..period).step_by(size).map(move |first| Group {
                kind: GroupKind::Mask,
                offsets: (first..first + size).collect(),
                due: first + size - 1,
                level,
            })
        });
        Ok(Self::new(period, groups.collect(), ranges))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spaces_change_nothing() {
        assert_eq!(
            Code::from_masks(" 2 :\t0 + 1 ,\u{a0}2+0\r\n", 24),
            Code::from_masks("2:0+1,0+2", 24)
        );
        assert_eq!(
            Code::from_levels("\u{feff}70 : 2 , * : 4 ", 48),
            Code::from_levels("70:2,*:4", 48)
        );
        assert_eq!(Code::from_levels("70:2,*:4", 48).unwrap().levels(), [0..70, 70..usize::MAX]);
    }

    #[test]
    fn errors_name_the_part_and_what_would_fit() {
        let masks = |text| Code::from_masks(text, 24).unwrap_err().to_string();
        let levels = |text| Code::from_levels(text, 48).unwrap_err().to_string();
        for (error, part, advice) in [
            (masks("0+1"), "no ':'", "period:group"),
            (masks("0:0+1"), "the period is '0'", "1 to 255"),
            (masks("2:0+1,"), "group 2 ('')", "0 to 255"),
            (masks("2:0+x"), "is 'x'", "0 to 255"),
            (masks("2:1 1"), "is '1 1'", "0 to 255"),
            (masks("2:1+1"), "group 1 ('1+1')", "once"),
            (masks("2:0+1,1+25"), "group 2 ('1+25') spans 25", "at most 24"),
            (levels("70"), "level 0 ('70')", "bytes:packets"),
            (levels("0:2"), "length of level 0", "1 to 65000"),
            (levels("70:2,90:5"), "level 1 ('90:5')", "6 would fit"),
            (levels("70:4,90:2"), "level 1 ('90:2')", "4 would fit"),
            (levels("70:49"), "group size of level 0", "1 to 48"),
            (levels("*:2,90:4"), "level 1 ('90:4') follows '*'", "last level"),
        ] {
            assert!(error.contains(part) && error.contains(advice), "{error}");
        }
    }
}
