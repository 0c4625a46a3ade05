//! Reads the options' numbers, with or without their units.

use super::loss::Burst;
use crate::{MS, Nanos};

/// A number from `min` to `max`. A percent sign may follow.
pub fn within(min: f64, max: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim().trim_end_matches('%').trim().parse().ok();
        let advice = || format!("use a number from {min} to {max}, such as 2.5");
        number.filter(|number| (min..=max).contains(number)).ok_or_else(advice)
    }
}

/// In milliseconds, if it has a unit.
fn time(text: &str) -> Option<f64> {
    let units = [("ms", 1.0), ("us", 0.001), ("s", 1000.0)];
    let (number, factor) = units
        .into_iter()
        .find_map(|(unit, factor)| Some((text.trim().strip_suffix(unit)?, factor)))?;
    Some(number.trim().parse::<f64>().ok()? * factor)
}

pub fn milliseconds(text: &str) -> Result<u32, &'static str> {
    let time = time(text).or_else(|| text.trim().parse().ok());
    let time = time.filter(|time| (1.0..=60_000.0).contains(time)).map(|time| time.round() as u32);
    time.ok_or("use a time from 1ms to 60s, such as 200ms")
}

pub fn burst(text: &str) -> Result<Burst, &'static str> {
    let packets = text.trim().parse().ok().filter(|packets| (1.0..=1000.0).contains(packets));
    let time = time(text).filter(|time| (0.1..=10_000.0).contains(time));
    let time = time.map(|time| Burst::Time((time * MS as f64) as Nanos));
    packets
        .map(Burst::Packets)
        .or(time)
        .ok_or("use 1 to 1000 packets, such as 3, or a time up to 10s, such as 20ms")
}

/// The SSRCs that a text can mean: in hexadecimal, as it is printed, or in decimal, as JSON has it.
#[derive(Clone)]
pub struct Ssrc(pub Vec<u32>);

pub fn ssrc(text: &str) -> Result<Ssrc, &'static str> {
    let hexadecimal = u32::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16).ok();
    let decimal = text.parse().ok();
    let meanings: Vec<_> = hexadecimal.into_iter().chain(decimal).collect();
    if meanings.is_empty() { Err("use an SSRC such as c38fc709") } else { Ok(Ssrc(meanings)) }
}
