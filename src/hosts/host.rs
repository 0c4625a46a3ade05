//! What all hosts have in common.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use gst::glib;
use gst::prelude::*;

use super::plan::Plan;
use super::rtpbin::{self, Session};
use super::{CAT, RtpFecBin, factory_name, lock, rtspsrc, sdpdemux};
use crate::sdp::{self, Description};

/// Our side of one host element. The signal handlers and probes on that element keep it alive, and it
/// has only weak references in return.
pub struct Host {
    pub element: glib::WeakRef<gst::Element>,
    /// Unset while the element is in no `rtpfecbin`. Nothing is added then.
    owner: glib::WeakRef<RtpFecBin>,
    pub plan: Mutex<Plan>,
    pub sessions: Mutex<Vec<Session>>,
    /// The present SDP has had its one warning.
    pub warned: AtomicBool,
}

/// An element gets one `Host` in its life, though it be moved, or be in two bins at once.
static HOSTS: Mutex<Vec<Weak<Host>>> = Mutex::new(Vec::new());

type Hook = fn(&Arc<Host>, &gst::Element);

/// The function that connects to a host of this kind.
fn hook(element: &gst::Element) -> Option<Hook> {
    match factory_name(element).as_str() {
        "rtspsrc" => Some(rtspsrc::hook),
        "sdpdemux" => Some(sdpdemux::hook),
        #[cfg(feature = "webrtc")]
        "webrtcbin" => Some(super::webrtcbin::hook),
        // One inside a host with an SDP is that host's business.
        "rtpbin" if element.parent().and_downcast().as_ref().and_then(hook).is_none() => {
            Some(rtpbin::hook)
        }
        _ => None,
    }
}

fn find(hosts: &[Weak<Host>], element: &gst::Element) -> Option<Arc<Host>> {
    hosts.iter().filter_map(Weak::upgrade).find(|host| host.element == *element)
}

impl Host {
    /// Gives `element` to `bin`, if it is a host and no other bin has it.
    pub fn adopt(bin: &RtpFecBin, element: &gst::Element) {
        let Some(hook) = hook(element) else { return };
        let mut hosts = lock(&HOSTS);
        if let Some(host) = find(&hosts, element) {
            drop(hosts);
            return host.owner.set(Some(host.owner().as_ref().unwrap_or(bin)));
        }
        let host = Arc::new(Self {
            element: element.downgrade(),
            owner: bin.downgrade(),
            plan: Mutex::default(),
            sessions: Mutex::default(),
            warned: AtomicBool::new(false),
        });
        hosts.retain(|host| host.strong_count() > 0);
        hosts.push(Arc::downgrade(&host));
        drop(hosts);
        gst::info!(CAT, obj = bin, "Found the host {}", element.name());
        hook(&host, element);
    }

    pub fn disown(bin: &RtpFecBin, element: &gst::Element) {
        let host = find(&lock(&HOSTS), element);
        if let Some(host) = host.filter(|host| host.owner == *bin) {
            host.owner.set(None);
        }
    }

    pub fn owner(&self) -> Option<RtpFecBin> {
        self.owner.upgrade()
    }

    /// `None` if the host is in no bin, or the text is too large.
    pub fn read_sdp(&self, text: &str) -> Option<Description> {
        self.owner()?;
        self.warned.store(false, Relaxed);
        let refuse = |fault: &_| self.warn(format!("{fault}. The stream plays unprotected"));
        sdp::read(text).inspect_err(refuse).ok()
    }

    /// Whether the `decoder` property names the decoder.
    pub fn is_overruled(&self) -> bool {
        self.owner().is_some_and(|owner| owner.settings().decoder.is_some())
    }

    /// For the sessions that the host is about to make.
    pub fn set_plan(&self, plan: Plan) {
        if self.is_overruled() {
            self.info("The decoder property overrules the SDP");
        } else if let Some(fault) = plan.faults.first() {
            self.warn(format!("{fault}. The stream plays unprotected"));
        } else if plan.sessions.is_empty() {
            self.info("The SDP has no FEC, so nothing is added");
        }
        *lock(&self.plan) = plan;
    }

    pub fn repair_sessions(&self) -> BTreeMap<u32, Option<u32>> {
        lock(&self.plan).repair_sessions.clone()
    }

    pub fn info(&self, text: impl Display) {
        if let Some(element) = self.element.upgrade() {
            gst::info!(CAT, obj = element, "{text}");
        }
    }

    /// Posts from the host element, since an attached bin is in no pipeline.
    pub fn warn(&self, cause: impl Display) {
        let Some(element) = self.element.upgrade() else { return };
        gst::warning!(CAT, obj = element, "{cause}");
        if !self.warned.swap(true, Relaxed) {
            gst::element_warning!(element, gst::LibraryError::Settings, ("rtpfecbin: {cause}"));
        }
    }
}

/// Calls `visit` with each child of `element` that `factory` has made, now and whenever one is added.
pub fn watch_children(
    element: &gst::Element,
    factory: &'static str,
    visit: impl Fn(&gst::Element) + Clone + Send + Sync + 'static,
) {
    let Some(bin) = element.downcast_ref::<gst::Bin>() else { return };
    let visit = move |child: &gst::Element| {
        if factory_name(child) == factory {
            visit(child);
        }
    };
    bin.children().iter().for_each(&visit);
    bin.connect_element_added(move |_, child| visit(child));
}
