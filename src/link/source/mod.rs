//! `rtpfecsrc`: one [`receiving`] link, whose [`streams`] each leave by an [`outlet`].

mod imp;
mod outlet;
mod receiving;
mod streams;

use gst::glib;

glib::wrapper! {
    pub struct RtpFecSrc(ObjectSubclass<imp::RtpFecSrc>)
        @extends gst::Element, gst::Object, @implements gst::URIHandler;
}
