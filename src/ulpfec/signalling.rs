//! The repair flow in SDP and caps (RFC 2733 on SDP, RFC 5109 section 14, RFC 6015 section 5).

use crate::codec::Scheme;
use crate::codec::parity::{Carriage, Format};
use crate::element::SignalledValues;
use crate::element::settings::{extensions, parity};
use crate::sdp::{Red, RepairFlow};

const INTERLEAVED: &str = "1d-interleaved-parityfec";

/// The draft defines no name, and `ulpfec` would mislead a receiver of RFC 5109.
const ULP_00: &str = "x-ulpfec-00";

pub fn describe(scheme: &Scheme, window: u64) -> RepairFlow {
    let mut flow = RepairFlow::default();
    let Scheme::ParityEncoder(config) = scheme else { return flow };
    flow.pt = Some(config.flow.pt);
    flow.encoding = match config.format {
        Format::Rfc2733 => "parityfec",
        Format::Ulp00 => ULP_00,
        Format::Smpte2022 | Format::Rfc6015 => INTERLEAVED,
        _ => "ulpfec",
    }
    .into();
    match config.code.as_grid().filter(|_| config.format.is_broadcast()) {
        Some((l, d, _)) => {
            flow.set("L", l);
            flow.set("D", d);
            flow.set("repair-window", window);
        }
        None => flow.window = Some(format!("{}ms", window / 1000)),
    }
    if config.format == Format::Smpte2022 {
        flow.set("x-format", "smpte2022-1");
    }
    // Without RED, only the m= line that these lines end up under would tell the carriage.
    match config.carriage {
        Carriage::Separate if config.format == Format::Rfc5109 => {
            flow.set("x-carriage", "separate")
        }
        Carriage::Separate => {}
        Carriage::SharedSequence { red_pt: None } => flow.set("x-carriage", "shared-sequence"),
        Carriage::SharedSequence { red_pt: Some(pt) } => {
            flow.red = Some(Red { pt, blocks: Vec::new() })
        }
        Carriage::Red { pt } => flow.red = Some(Red { pt, blocks: vec![config.flow.pt] }),
    }
    extensions::describe(&mut flow, &config.zeroed);
    flow
}

/// `2dparityfec`, `vnd.iptvforum.1dparityfec-1010` and the like, which head ends call SMPTE 2022-1.
fn is_iptv_name(encoding: &str) -> bool {
    let name = encoding.rsplit('.').next().unwrap_or_default();
    (name.starts_with("1d") || name.starts_with("2d")) && name.contains("parityfec")
}

pub fn interpret(flow: &RepairFlow) -> Option<SignalledValues> {
    let format = match flow.encoding.as_str() {
        "ulpfec" => "rfc5109",
        "parityfec" => "rfc2733",
        ULP_00 => "ulp-00",
        INTERLEAVED => "rfc6015",
        // RFC 6683 section 2.1.
        "vnd.dvb.iptv.alfec-base" => "smpte2022-1",
        name if is_iptv_name(name) => "smpte2022-1",
        _ => return None,
    };
    let mut values = parity::interpret(flow, &[("format", "x-format"), ("carriage", "x-carriage")]);
    values.entry("format").or_insert(format.into());
    // RED needs no list of its blocks. Then, by RFC 2733 section 11, the FEC is in RED unless its own
    // fmtp says where else it goes. RFC 5109 beside such a RED is the browsers' shared sequence.
    let unlisted = |red: &Red| {
        red.blocks.is_empty() && !flow.has_fmtp && ["rfc2733", "ulp-00"].contains(&format)
    };
    let listed = flow
        .red
        .as_ref()
        .is_some_and(|red| flow.pt.is_some_and(|pt| red.blocks.contains(&pt)) || unlisted(red));
    // RFC 5109's separate stream has an m= line, a port, or at least an SSRC of its own.
    let in_sequence = format == "rfc5109"
        && (flow.red.is_some()
            || (flow.beside_media && flow.ssrc_groups.is_empty() && flow.elsewhere.is_none()));
    let carriage = match (listed, in_sequence) {
        (true, _) => "red",
        (false, true) => "shared-sequence",
        (false, false) => "separate",
    };
    if values.entry("carriage").or_insert(carriage.into()) != "separate" {
        values.extend(flow.red.as_ref().map(|red| ("red-pt", red.pt.to_string())));
    }
    Some(values)
}
