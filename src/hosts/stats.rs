//! The elements that one `rtpfecbin` has made, and their counters.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;

use super::lock;
use crate::element::report::is_gauge;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Encoder,
    Decoder,
}

/// The sums that are there even before any element is.
const ALWAYS: [&str; 4] = ["media-packets", "repair-packets", "recovered", "unrecovered"];

type Sums = BTreeMap<String, u64>;

#[derive(Default)]
pub struct Ledger(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    present: Vec<(Side, glib::WeakRef<gst::Element>)>,
    /// The last counters of elements that are gone, so that a sum never falls.
    gone: Sums,
}

impl Ledger {
    /// Keeps track of `element` until it leaves `parent`.
    pub fn add(&self, side: Side, element: &gst::Element, parent: &gst::Bin) {
        lock(&self.0).present.push((side, element.downgrade()));
        let (entries, element) = (self.0.clone(), element.downgrade());
        let handler = Arc::new(Mutex::new(None));
        let own = handler.clone();
        *lock(&handler) = Some(parent.connect_element_removed(move |parent, removed| {
            if element == *removed {
                lock(&own).take().into_iter().for_each(|handler| parent.disconnect(handler));
                let last = counters(removed);
                let mut entries = lock(&entries);
                entries.present.retain(|(_, other)| other != removed);
                add_to(&mut entries.gone, &last);
            }
        }));
    }

    pub fn elements(&self, side: Side) -> Vec<gst::Element> {
        let entries = lock(&self.0);
        let of_side = entries.present.iter().filter(|entry| entry.0 == side);
        of_side.filter_map(|(_, element)| element.upgrade()).collect()
    }

    pub fn stats(&self) -> gst::Structure {
        let mut sums: Sums = ALWAYS.map(|name| (name.to_owned(), 0)).into();
        sums.extend(lock(&self.0).gone.clone());
        let mut stats = gst::Structure::new_empty("application/x-rtp-fec-bin-stats");
        for (side, field) in [(Side::Encoder, "encoders"), (Side::Decoder, "decoders")] {
            let each: Vec<_> = self.elements(side).iter().map(counters).collect();
            each.iter().for_each(|counters| add_to(&mut sums, counters));
            stats.set(field, gst::Array::new(each));
        }
        sums.into_iter().for_each(|(name, sum)| stats.set(name, sum));
        stats
    }
}

/// An element's `stats`, with its name. The `decoder` property may name one that has none.
fn counters(element: &gst::Element) -> gst::Structure {
    let has_stats = element.has_property_with_type("stats", gst::Structure::static_type());
    let stats = has_stats.then(|| element.property::<Option<gst::Structure>>("stats")).flatten();
    let mut stats =
        stats.unwrap_or_else(|| gst::Structure::new_empty("application/x-rtp-fec-stats"));
    stats.set("element", element.name());
    stats
}

/// Of a level, such as `longest-burst`, the highest stands for all.
fn add_to(sums: &mut Sums, counters: &gst::Structure) {
    for (name, value) in counters.iter() {
        if let Ok(count) = value.get::<u64>() {
            let sum = sums.entry(name.to_string()).or_default();
            *sum = if is_gauge(name) { count.max(*sum) } else { *sum + count };
        }
    }
}
