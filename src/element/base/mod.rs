//! The abstract base class of encoders and decoders: state changes, properties, the pads of the
//! media, and the counters.
//!
//! It is abstract in Rust and not to GObject, where a class that can be derived from needs `unsafe`.
//! [`FecBaseImpl`] has its virtual methods, [`Fields`] its instance, and [`FecBase`] is `self`.

mod events;
mod flow;
mod imp;
mod pads;
mod state;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, MutexGuard};

use gst::glib;
use gst::prelude::*;

pub use events::packet_named;
pub use flow::Input;
pub use pads::{free_number, pad_template};
pub use state::State;

use super::output::SrcId;
use super::report::ReportFile;
use super::runtime::workers;
use super::{SettingError, Settings};
use crate::codec::{Config, Output, Scheme, Stats};

/// All that tells one encoder, or one decoder, from another.
pub struct ElementClass<S: FecBaseImpl> {
    pub default_pt: u8,
    /// It can protect datagrams that are not RTP, and several flows of them.
    pub any_datagrams: bool,
    /// Those beyond the ones that every encoder, or every decoder, has.
    pub properties: fn() -> Vec<glib::ParamSpec>,
    pub configure: fn(&Settings) -> Result<Scheme, SettingError>,
    pub subclass: S::Class,
}

/// What a subclass adds. The type that implements it is the subclass's part of the [`State`].
///
/// A method that gets the `State` runs under the mutex. One that gets the [`FecBase`] does not.
pub trait FecBaseImpl: Default + Send + 'static {
    /// The subclass's part of the [`ElementClass`].
    type Class: Sync;

    /// The fields of `stats`, each with its value.
    fn counters(class: &Self::Class, stats: &Stats) -> Vec<(&'static str, u64)>;

    fn properties(class: &Self::Class) -> Vec<glib::ParamSpec>;

    /// Its own pads, given the caps of the element's packets.
    fn pad_templates(packets: &gst::Caps) -> Vec<gst::PadTemplate>;

    fn request_pad(
        base: FecBase<Self>,
        template: &gst::PadTemplate,
        name: Option<&str>,
    ) -> Option<gst::Pad>;

    /// Forgets a pad, if it is one of its own.
    fn release_pad(state: &mut State<Self>, pad: &gst::Pad);

    /// The sink pads that stand in for the media's while none of those is linked.
    fn other_inputs(&self) -> Vec<gst::Pad> {
        Vec::new()
    }

    /// Goes from NULL to READY.
    fn prepare(_: FecBase<Self>) {}

    /// Goes from PLAYING to PAUSED.
    fn paused(_: FecBase<Self>) {}

    /// Goes from PAUSED to READY.
    fn stop(&mut self);

    /// Works out the values that SDP and caps give to properties.
    fn resolve(_: &mut Settings, _: &Self::Class) -> Result<(), SettingError> {
        Ok(())
    }

    /// Adds its own properties to a configuration, and checks them.
    fn complete_config(_: &mut Config, _: &Settings) -> Result<(), SettingError> {
        Ok(())
    }

    /// Checks a property that has just been set.
    fn check_property(_: &Settings, _name: &str) -> Result<(), SettingError> {
        Ok(())
    }

    /// Checks that a running element can go from one configuration to another.
    fn check_change(_old: &Config, _new: &Config, _: &Settings) -> Result<(), SettingError> {
        Ok(())
    }

    /// A running element has taken a new configuration.
    fn config_changed(_: &mut State<Self>) {}

    /// The value of a property that is not a setting.
    fn property(_: &State<Self>, _name: &str) -> Option<glib::Value> {
        None
    }

    fn property_changed(_: FecBase<Self>, _name: &str) {}

    /// The caps give the media a payload type that is needed for repair. Returns false to refuse
    /// them.
    fn payload_type_clash(base: FecBase<Self>, error: &SettingError) -> bool;

    /// Queues an output of the codec that only this subclass has.
    fn queue_output(state: &mut State<Self>, output: Output<gst::Buffer>);

    /// Sees a serialized event of a flow before it is queued. Returns false to drop it.
    fn admit_event(_: &mut State<Self>, _flow: u8, _: &gst::Event) -> bool {
        true
    }

    /// A flow has had its first segment, so upstream can be queried.
    fn flow_started(_: FecBase<Self>, _sink: &gst::Pad) {}

    /// Sees an event from downstream. Returns true if it has dealt with it.
    fn take_upstream_event(_: &mut State<Self>, _: &gst::Event) -> bool {
        false
    }

    /// Upstream has answered a query that is on its way through the element.
    fn query_passes(_: &mut gst::QueryRef) {}

    /// The source pads that are flushed together with a flow's.
    fn flushed_with(_: &State<Self>, _flow: u8) -> Vec<SrcId> {
        Vec::new()
    }

    /// A flush has emptied the queues of a flow, and of the pads that are flushed with it.
    fn flushed(_: &mut State<Self>, _flow: u8) {}
}

pub type Locked<'a, S> = MutexGuard<'a, State<S>>;

/// What an element holds.
pub struct Fields<S: FecBaseImpl> {
    entry: Entry<S>,
    sink: gst::Pad,
    src: gst::Pad,
    panicked: AtomicBool,
    state: Mutex<State<S>>,
    /// A full queue has room again.
    pub(super) has_room: Condvar,
    pub(super) report_file: ReportFile,
}

impl<S: FecBaseImpl> Fields<S> {
    /// `downcast` finds these fields again in the parent of a pad.
    pub fn new(
        class: &'static ElementClass<S>,
        specs: &'static [glib::ParamSpec],
        gst_class: &glib::Class<gst::Element>,
        downcast: fn(&gst::Object) -> Option<FecBase<'_, S>>,
    ) -> Self {
        let entry = Entry(downcast);
        let (sink, src) = pads::flow_pads(gst_class, entry, 0);
        let mut state = State::new(class, Settings::new(specs));
        state.add_flow(0, sink.clone(), src.clone());
        let (panicked, has_room, report_file) = Default::default();
        Self { entry, sink, src, panicked, state: Mutex::new(state), has_room, report_file }
    }
}

/// An element at work: its object, for pads and messages, and its fields.
pub struct FecBase<'a, S: FecBaseImpl> {
    pub obj: &'a gst::Element,
    pub fields: &'a Fields<S>,
}

impl<S: FecBaseImpl> Copy for FecBase<'_, S> {}

impl<S: FecBaseImpl> Clone for FecBase<'_, S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'a, S: FecBaseImpl> FecBase<'a, S> {
    pub(super) fn lock(self) -> Locked<'a, S> {
        crate::codec::sync::lock(&self.fields.state)
    }

    pub(super) fn entry(self) -> Entry<S> {
        self.fields.entry
    }

    pub(super) fn on_shared_thread(self, work: impl FnOnce(FecBase<S>) + Send + 'static) {
        self.entry().on_shared_thread(self.obj.clone(), work);
    }
}

/// The way into an element from a pad function or another thread.
pub struct Entry<S: FecBaseImpl>(fn(&gst::Object) -> Option<FecBase<'_, S>>);

impl<S: FecBaseImpl> Copy for Entry<S> {}

impl<S: FecBaseImpl> Clone for Entry<S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S: FecBaseImpl> Entry<S> {
    /// Runs `work` on the element that is a pad's `parent`. A panic there becomes an error message
    /// and ends the element's work, as in any element written in Rust.
    pub fn run<R>(
        self,
        parent: Option<&gst::Object>,
        fallback: R,
        work: impl FnOnce(FecBase<S>) -> R,
    ) -> R {
        let base = parent.and_then(self.0).filter(|base| !base.fields.panicked.load(Relaxed));
        let Some(base) = base else { return fallback };
        catch_unwind(AssertUnwindSafe(|| work(base))).unwrap_or_else(|panic| {
            base.fields.panicked.store(true, Relaxed);
            gst::subclass::post_panic_error_message(base.obj, base.obj.upcast_ref(), Some(panic));
            fallback
        })
    }

    pub fn on_shared_thread(
        self,
        element: gst::Element,
        work: impl FnOnce(FecBase<S>) + Send + 'static,
    ) {
        workers::submit(move || self.run(Some(element.upcast_ref()), (), work));
    }
}
