//! The repair flow in SDP and caps (RFC 6682 section 6, and RFC 6364 for bare flows).

use crate::codec::Scheme;
use crate::codec::raptor::PayloadId;
use crate::element::SignalledValues;
use crate::element::settings::extensions;
use crate::sdp::RepairFlow;

pub fn describe(scheme: &Scheme, window: u64) -> RepairFlow {
    let mut flow = RepairFlow { encoding: "raptorfec".into(), ..RepairFlow::default() };
    let Scheme::RaptorEncoder(config) = scheme else { return flow };
    let parameters = &config.parameters;
    flow.set("raptor-scheme-id", parameters.scheme);
    flow.set("Kmax", parameters.kmax);
    flow.set("T", parameters.symbol_size);
    flow.set("P", if parameters.payload_id == PayloadId::A { "A" } else { "B" });
    if parameters.unpadded {
        flow.set("x-compat", "gst-raptorq");
    }
    if !parameters.is_sequenced() || parameters.flow_id > 0 {
        flow.source_ids = vec![if parameters.is_sequenced() { parameters.flow_id } else { 0 }];
    }
    extensions::describe(&mut flow, &config.zeroed);
    if parameters.repair_rtp {
        flow.pt = Some(config.flow.pt);
        flow.set("repair-window", window);
    } else {
        flow.window = Some(format!("{}ms", window / 1000));
    }
    flow
}

pub fn interpret(flow: &RepairFlow) -> Option<SignalledValues> {
    let pairs = [
        ("scheme", "raptor-scheme-id"),
        ("kmax", "kmax"),
        ("symbol-size", "t"),
        ("payload-id", "p"),
        ("compat", "x-compat"),
        ("zero-extensions", extensions::PARAMETER),
    ];
    let value = |(name, parameter)| Some((name, flow.parameter(parameter)?.to_ascii_lowercase()));
    let mut values: SignalledValues = pairs.into_iter().filter_map(value).collect();
    match flow.encoding.as_str() {
        "raptorfec" | "flexfec-raptor" => {}
        // RFC 6683 section 2.2. Its SDP has no parameters.
        "vnd.dvb.iptv.alfec-enhancement" => values.extend([("scheme", "5".into())]),
        _ => return None,
    }
    values.extend(flow.source_ids.first().map(|id| ("flow-id", id.to_string())));
    // RFC 6364's attribute serves every FEC scheme, and its examples make their ids up.
    let ours = values.contains_key("symbol-size")
        && values.get("scheme").is_some_and(|id| matches!(id.parse(), Ok(1..=6u8)));
    values.insert("repair-rtp", flow.pt.is_some().to_string());
    (ours || flow.pt.is_some()).then_some(values)
}
