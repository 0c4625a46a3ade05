//! `rtpfecsink`: a bin with a [`stream`] sink for each pad, which all feed one [`sending`] link.

mod imp;
mod outbound;
mod sending;
mod start;
mod stream;

use gst::glib;

glib::wrapper! {
    pub struct RtpFecSink(ObjectSubclass<imp::RtpFecSink>)
        @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy, gst::URIHandler;
}

glib::wrapper! {
    pub struct StreamSink(ObjectSubclass<stream::StreamSink>)
        @extends gst_base::BaseSink, gst::Element, gst::Object;
}
