//! Adaptive protection that does not feed congestion, with rtpbin over loopback.
//!
//! The encoder follows the receiver's reports, and the application takes its overhead out of the
//! video's bitrate. The loss goes from none to 10 % and back, and the total rate stays level.

mod common;
#[path = "../tests/support/link.rs"]
#[allow(dead_code)]
mod link;

use std::sync::mpsc;

use common::{Pipeline, Result, counter, filter};
use gst::prelude::*;

const TOTAL_KBITS: f64 = 2000.0;
const SECONDS: u64 = 14;
const LOSSY: std::ops::Range<u64> = 3..8;

fn main() -> std::process::ExitCode {
    common::exit(run())
}

/// Puts an element into one of rtpbin's aux slots, which want pads named after the session.
fn plug(rtpbin: &gst::Element, signal: &str, element: &gst::Element) -> Result<()> {
    let bin = gst::Bin::new();
    bin.add(element)?;
    for name in ["sink", "src"] {
        let pad = element.static_pad(name).ok_or("no such pad")?;
        bin.add_pad(&gst::GhostPad::builder_with_target(&pad)?.name(format!("{name}_0")).build())?;
    }
    rtpbin.connect(signal, false, move |_| Some(bin.upcast_ref::<gst::Element>().to_value()));
    Ok(())
}

/// After the session, the decoder leaves the reports showing the loss before repair.
fn receiver(decoder: &gst::Element) -> Result<Pipeline> {
    let pipeline = Pipeline::new(
        "rtpbin name=rtp latency=300 \
         udpsrc name=media address=127.0.0.1 port=0 caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000,payload=96 \
         udpsink name=reports host=127.0.0.1 sync=false async=false \
         rtph264depay name=depay ! fakesink async=false",
    )?;
    let (rtpbin, depay) = (pipeline.element("rtp"), pipeline.pad("depay", "sink"));
    plug(&rtpbin, "request-aux-receiver", decoder)?;
    pipeline.element("media").link_pads(None, &rtpbin, Some("recv_rtp_sink_0"))?;
    rtpbin.link_pads(Some("send_rtcp_src_0"), &pipeline.element("reports"), None)?;
    rtpbin.connect_pad_added(move |_, pad| _ = pad.link(&depay));
    let session: gst::Element = rtpbin.emit_by_name("get-session", &[&0u32]);
    session.set_property("rtcp-min-interval", gst::ClockTime::from_mseconds(500));
    session.set_property("bandwidth", TOTAL_KBITS * 1000.0);
    Ok(pipeline)
}

fn sender() -> Result<Pipeline> {
    let pipeline = Pipeline::new(
        "rtpbin name=rtp \
         videotestsrc is-live=true pattern=snow ! video/x-raw,format=I420,width=320,height=180,framerate=15/1 \
         ! x264enc name=video tune=zerolatency speed-preset=ultrafast vbv-buf-capacity=100 threads=1 \
         ! rtph264pay config-interval=-1 ! flexfecenc name=fec adaptive=true ! rtp.send_rtp_sink_0 \
         rtp.send_rtp_src_0 ! identity name=link ! udpsink name=media host=127.0.0.1 \
         udpsrc name=reports address=127.0.0.1 port=0 caps=application/x-rtcp ! tee name=both \
         both. ! rtp.recv_rtcp_sink_0 both. ! fec.rtcp_sink",
    )?;
    let video = pipeline.element("video");
    let share = move |fec: &gst::Element| {
        video.set_property(
            "bitrate",
            (TOTAL_KBITS / (1.0 + fec.property::<f64>("overhead-bytes") / 100.0)) as u32,
        );
    };
    share(&pipeline.element("fec"));
    pipeline.element("fec").connect_notify(Some("overhead-bytes"), move |fec, _| share(fec));
    Ok(pipeline)
}

fn run() -> Result<()> {
    gst::init()?;
    gstrtpfec::plugin_register_static()?;
    let decoder = gst::ElementFactory::make("flexfecdec").property("ordered", false).build()?;
    let (receiver, sender) = (receiver(&decoder)?, sender()?);
    for (from, to, name) in [(&sender, &receiver, "media"), (&receiver, &sender, "reports")] {
        to.element(name).set_state(gst::State::Ready)?;
        from.element(name).set_property("port", to.element(name).property::<i32>("port"));
    }

    // The link, which also tells of each second of video as it ends.
    let (tell, told) = mpsc::channel();
    let (mut loss, mut second, mut bytes, mut start) = (link::Loss::new(1, 0.1, 1.0), 0, 0, None);
    filter(&sender.pad("link", "src"), move |packet| {
        let time = packet.pts().unwrap_or_default();
        if time.saturating_sub(*start.get_or_insert(time)).seconds() > second {
            let _ = tell.send(std::mem::take(&mut bytes));
            second += 1;
        }
        bytes += packet.size();
        !(LOSSY.contains(&second) && loss.drops())
    });
    receiver.play()?;
    sender.play()?;

    println!("second  loss %  overhead %  video kbit/s  total kbit/s  recovered");
    for second in 0..SECONDS {
        let bytes = told.recv_timeout(std::time::Duration::from_secs(10));
        sender.wait(0).and(receiver.wait(0))?;
        println!(
            "{second:6}  {:6}  {:10}  {:12}  {:12}  {:9}",
            if LOSSY.contains(&second) { 10 } else { 0 },
            sender.element("fec").property::<f64>("overhead"),
            sender.element("video").property::<u32>("bitrate"),
            bytes? * 8 / 1000,
            counter(&decoder, "recovered"),
        );
    }
    Ok(())
}
