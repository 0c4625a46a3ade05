//! Uses the elements without installing them, changes the protection while playing, and reads
//! `stats`.

use gst::prelude::*;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    gst::init()?;
    gstrtpfec::plugin_register_static()?;

    let pipeline = gst::parse::launch(
        "audiotestsrc is-live=true samplesperbuffer=100 ! audioconvert ! rtpL16pay \
         ! flexfecenc name=encoder ! identity drop-probability=0.05 ! flexfecdec name=decoder \
         ! rtpL16depay ! fakesink",
    )?;
    let bin = pipeline.downcast_ref::<gst::Bin>().ok_or("not a bin")?;
    let encoder = bin.by_name("encoder").ok_or("no encoder")?;
    let decoder = bin.by_name("decoder").ok_or("no decoder")?;
    let bus = pipeline.bus().ok_or("no bus")?;
    pipeline.set_state(gst::State::Playing)?;

    for percentage in [10u32, 50] {
        encoder.set_property("percentage", percentage);
        if let Some(error) =
            bus.timed_pop_filtered(gst::ClockTime::SECOND, &[gst::MessageType::Error])
        {
            return Err(format!("{error:?}").into());
        }
        let stats = decoder.property::<gst::Structure>("stats");
        let overhead = encoder.property::<f64>("overhead");
        let (recovered, unrecovered) =
            (stats.get::<u64>("recovered")?, stats.get::<u64>("unrecovered")?);
        println!("overhead {overhead} %: {recovered} recovered and {unrecovered} lost so far");
    }
    pipeline.set_state(gst::State::Null)?;
    Ok(())
}
