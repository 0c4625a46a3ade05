//! The hosts that have no SDP, and what the bin offers an application.

use gst::prelude::*;

use super::{Pipeline, VIDEO, VIDEO_CAPS, announced, free_ports, sum};
use crate::process::real_time;
use crate::support::Media;

fn sender(encoder: &str, port: u16) -> Pipeline {
    Pipeline::playing(&format!("{VIDEO} ! {encoder} ! udpsink host=127.0.0.1 port={port}"))
}

fn rtpbin(port: u16) -> String {
    format!(
        "udpsrc address=127.0.0.1 port={port} caps={VIDEO_CAPS} ! rtp.recv_rtp_sink_3 \
         rtpbin name=rtp rtp. ! fakesink name=out async=false"
    )
}

fn rtpsrc(port: u16) -> String {
    format!(
        "rtpsrc name=rtp address=127.0.0.1 port={port} caps=\"{VIDEO_CAPS}\" ! fakesink name=out async=false"
    )
}

#[test]
fn the_decoder_property_repairs_in_rtpbin_and_rtpsrc() {
    let _turn = real_time();
    for (host, pair) in [(rtpbin as fn(u16) -> String, "flexfec"), (rtpsrc, "rtpfec")] {
        let port = free_ports();
        let receiver =
            Pipeline::new(&format!("rtpfecbin.( decoder={pair}dec {} )", host(port))).lossy();
        let protected = sender(&format!("{pair}enc percentage=25"), port);
        receiver.assert_repaired(receiver.missing(), pair);
        assert_eq!(receiver.get("rtp").src_pads().len(), 1);
        drop((protected, receiver));

        let _bare = sender("identity", port);
        assert!(Pipeline::new(&format!("bin.( {} )", host(port))).lossy().missing() > 2.0);
    }
}

#[test]
fn attaching_reaches_a_pipeline_that_is_built_and_the_bin_lives_as_long_as_that() {
    let (_turn, port) = (real_time(), free_ports());
    let _sender = sender("rtpfecenc percentage=25", port);
    let receiver = Pipeline::new(&rtpbin(port)).lossy();
    let bin = gstrtpfec::attach(&receiver.0);
    bin.set_property("decoder", "rtpfecdec repair-window=200");
    // A second time, by the signal, changes nothing.
    bin.emit_by_name::<()>("attach", &[&receiver.get("rtp")]);
    let (decoders, bin) = (announced(&bin, "new-decoder"), bin.downgrade());
    receiver.assert_repaired(receiver.missing(), "attached");

    let stats = bin.upgrade().unwrap().property::<gst::Structure>("stats");
    let each = stats.get::<gst::Array>("decoders").unwrap();
    let own = each[0].get::<gst::Structure>().unwrap().get::<u64>("recovered").unwrap();
    assert!(each.len() == 1 && own > 20 && stats.get::<u64>("recovered") == Ok(own), "{stats}");
    assert_eq!(decoders.lock().unwrap().len(), 1);
    assert!(!decoders.lock().unwrap()[0].upgrade().unwrap().property::<bool>("ordered"));
}

#[test]
fn a_host_that_is_removed_leaves_nothing_behind_but_its_counts() {
    let (_turn, port) = (real_time(), free_ports());
    let _sender = sender("rtpfecenc percentage=25", port);
    let receiver =
        Pipeline::new(&format!("rtpfecbin.( name=fec decoder=rtpfecdec {} )", rtpsrc(port)))
            .lossy();
    let (bin, host) = (receiver.get("fec"), receiver.get("rtp"));
    let decoders = announced(&bin, "new-decoder");
    receiver.missing();
    host.set_state(gst::State::Null).unwrap();
    bin.downcast_ref::<gst::Bin>().unwrap().remove(&host).unwrap();
    receiver.complaints();
    let weak = host.downgrade();
    drop(host);
    assert!(weak.upgrade().is_none() && decoders.lock().unwrap()[0].upgrade().is_none());
    assert!(sum(&bin, "recovered") > 20);
}

#[test]
fn a_decoder_that_cannot_work_gives_one_warning_and_the_stream_plays() {
    let (_turn, port) = (real_time(), free_ports());
    let _sender = sender("identity", port);
    for (decoder, cause) in
        [("nosuchdec", "nosuchdec"), ("flexfecdec pt=300", "pt=300 cannot work")]
    {
        let receiver =
            Pipeline::new(&format!("rtpfecbin.( decoder=\"{decoder}\" {} )", rtpbin(port)));
        assert!(receiver.missing() < 1.0);
        let complaints = receiver.complaints();
        assert!(complaints.len() == 1 && complaints[0].contains(cause), "{complaints:?}");
    }
}

#[test]
fn sessions_that_come_and_go_leave_no_element_but_their_counts() {
    let receiver = Pipeline::playing("rtpfecbin.( name=fec decoder=rtpfecdec rtpbin name=rtp )");
    let rtpbin = receiver.get("rtp").downcast::<gst::Bin>().unwrap();
    let decoders = announced(&receiver.get("fec"), "new-decoder");
    let mut media = Media::new(1);
    for id in 0..20 {
        let (pad, name) = (gst::Pad::new(gst::PadDirection::Src), format!("recv_rtp_sink_{id}"));
        let sink = rtpbin.request_pad_simple(&name).unwrap();
        pad.set_active(true).unwrap();
        pad.link(&sink).unwrap();
        pad.push_event(gst::event::StreamStart::new("caller"));
        pad.push_event(gst::event::Caps::new(&VIDEO_CAPS.parse().unwrap()));
        pad.push_event(gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()));
        media.take(3).iter().for_each(|packet| _ = pad.push(packet.buffer()));
        rtpbin.release_request_pad(&sink);
    }
    // Messages on the bus keep their elements alive.
    receiver.complaints();
    let decoders = decoders.lock().unwrap();
    assert_eq!(
        decoders.iter().map(|decoder| decoder.upgrade()).collect::<Vec<_>>(),
        vec![None; 20]
    );
    assert_eq!((rtpbin.children(), sum(&receiver.get("fec"), "media-packets")), (vec![], 60));
}
