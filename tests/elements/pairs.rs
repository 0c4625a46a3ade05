//! Every pair and format, and what must hold for all of them.

use foldhash::HashMap;

use crate::support::rig::MAIN;
use crate::support::{Link, Packet, Rig};

#[derive(Clone, Copy, Debug)]
pub struct Pair {
    pub name: &'static str,
    /// Properties of both elements, and of the encoder alone.
    pub both: &'static str,
    pub encoder: &'static str,
    pub pads: &'static [&'static str],
}

const fn pair(
    name: &'static str,
    both: &'static str,
    encoder: &'static str,
    pads: &'static [&'static str],
) -> Pair {
    Pair { name, both, encoder, pads }
}

const ONE: &[&str] = &["fec_0"];
const TWO: &[&str] = &["fec_0", "fec_1"];

/// All have blocks of 25 packets, in which any one loss comes back.
pub const PAIRS: &[Pair] = &[
    pair("flexfec", "", "", &[]),
    pair("flexfec", "", "top=2d signalling=offsets", TWO),
    pair("flexfec", "", "format=draft-03", ONE),
    pair("flexfec", "", "format=draft-02 signalling=offsets", &[]),
    pair("flexfec", "format=draft-03 top=2d row-pt=121", "signalling=out-of-band", &[]),
    pair("flexfec", "", "multi-ssrc=true", &[]),
    pair("ulpfec", "", "", &[]),
    pair("ulpfec", "", "top=2d", TWO),
    pair("ulpfec", "", "levels=30:5,*:25", &[]),
    pair("ulpfec", "format=ulp-00", "", ONE),
    pair("ulpfec", "format=rfc2733", "", &[]),
    pair("ulpfec", "format=smpte2022-1", "top=2d", TWO),
    pair("ulpfec", "format=rfc6015", "", ONE),
    pair("ulpfec", "carriage=shared-sequence", "", &[]),
    pair("ulpfec", "carriage=shared-sequence red-pt=118", "", &[]),
    pair("ulpfec", "carriage=red red-pt=118", "", &[]),
    pair("raptorfec", "", "", &[]),
    pair("raptorfec", "scheme=1", "", &[]),
    pair("raptorfec", "scheme=2 payload-id=b symbol-size=64", "", &[]),
    pair("raptorfec", "scheme=3 repair-rtp=false", "", ONE),
    pair("raptorfec", "scheme=4 symbol-size=0", "", &[]),
    pair("raptorfec", "scheme=5 kmax=101", "", ONE),
    pair("raptorfec", "symbol-size=64 repair-rtp=false", "", ONE),
    pair("raptorfec", "compat=gst-raptorq", "", ONE),
    pair("raptorfec", "flow-id=3 symbol-size=64", "", &[]),
    pair("flexfec", "format=draft-02 numbering=draft-text", "", &[]),
    pair("flexfec", "format=draft-02 numbering=draft-text", "top=2d signalling=offsets", &[]),
];

/// Those whose repair packets overlap. They have no fixed blocks, so they have scenarios of their own.
pub const SLIDING: &[Pair] = &[
    pair("rtpfec", "", "", &[]),
    pair("rtpfec", "", "pacing=true", ONE),
    pair("raptorfec", "", "percentage=20 overlap=true", &[]),
    pair("raptorfec", "scheme=5 kmax=101 symbol-size=0", "percentage=20 overlap=true", ONE),
    pair("flexfec", "", "percentage=20", &[]),
    pair("flexfec", "", "percentage=20 format=draft-03", &[]),
    pair("flexfec", "", "percentage=20 multi-ssrc=true pacing=true", ONE),
    pair("ulpfec", "", "percentage=20", &[]),
    pair("ulpfec", "format=rfc2733", "percentage=20", ONE),
];

/// Runs a scenario on each pair that it applies to, and says which one failed.
pub fn each(applies: impl Fn(&Pair) -> bool, scenario: impl Fn(&Pair)) {
    each_of(PAIRS.iter().filter(|pair| applies(pair)), scenario);
}

pub fn sliding(scenario: impl Fn(&Pair)) {
    each_of(SLIDING.iter(), scenario);
}

fn each_of<'a>(pairs: impl Iterator<Item = &'a Pair>, scenario: impl Fn(&Pair)) {
    struct Blame<'a>(&'a Pair);
    impl Drop for Blame<'_> {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("with {:?}", self.0);
            }
        }
    }
    let pairs: Vec<_> = pairs.collect();
    assert!(!pairs.is_empty());
    for pair in pairs {
        let _blame = Blame(pair);
        scenario(pair);
    }
}

pub fn all(scenario: impl Fn(&Pair)) {
    each(|_| true, scenario);
}

/// With the sliding ones too.
pub fn every(scenario: impl Fn(&Pair)) {
    each_of(PAIRS.iter().chain(SLIDING), scenario);
}

impl Pair {
    pub fn has(&self, text: &str) -> bool {
        self.both.contains(text) || self.encoder.contains(text)
    }

    pub fn is_raptor(&self) -> bool {
        self.name == "raptorfec"
    }

    /// Raptor schemes 1 to 4, which number the datagrams themselves.
    pub fn is_opaque(&self) -> bool {
        (1..=4).any(|scheme| self.has(&format!("scheme={scheme}")))
    }

    pub fn is_broadcast(&self) -> bool {
        self.has("smpte") || self.has("rfc6015")
    }

    /// Repair packets ride on later media packets.
    pub fn rides(&self) -> bool {
        self.has("carriage=red")
    }

    /// The media crosses the link as it is.
    pub fn is_transparent(&self) -> bool {
        !self.is_opaque() && !self.has("carriage")
    }

    /// Repair packets carry a hash, by which the decoder checks what it rebuilds.
    pub fn is_checked(&self) -> bool {
        self.name == "rtpfec"
    }

    /// The encoder counts some header extensions as zero, as browsers do.
    pub fn zeroes(&self) -> bool {
        self.has("draft-03") || self.renumbers()
    }

    pub fn renumbers(&self) -> bool {
        self.has("shared-sequence")
    }

    /// An unfinished block gets repair packets even if no more media comes.
    pub fn closes_early(&self) -> bool {
        !self.is_broadcast() && !self.rides()
    }

    pub fn pt(&self) -> u8 {
        match self.name {
            "ulpfec" => 122,
            "flexfec" => 123,
            "raptorfec" => 124,
            _ => 125,
        }
    }

    pub fn encoder_description(&self, more: &str) -> String {
        format!("{}enc {} {} {more}", self.name, self.both, self.encoder)
    }

    pub fn decoder_description(&self, more: &str) -> String {
        format!("{}dec {} {more}", self.name, self.both)
    }

    pub fn encoder(&self, more: &str) -> Rig {
        Rig::with_pads(&self.encoder_description(more), self.pads)
    }

    pub fn decoder(&self, more: &str) -> Rig {
        Rig::with_pads(&self.decoder_description(more), self.pads)
    }

    pub fn encode(&self, media: &[Packet]) -> Vec<Packet> {
        self.encoder("").run(media)
    }

    pub fn is_repair(&self, packet: &Packet) -> bool {
        let is_rtp = packet.bytes.len() >= 12 && packet.bytes[0] >> 6 == 2;
        let in_red = || packet.pt() == 118 && packet.payload().first() == Some(&122);
        packet.pad != MAIN || is_rtp && ([self.pt(), 121].contains(&packet.pt()) || in_red())
    }

    /// The stream without these media packets, counted from 0.
    pub fn lose(&self, sent: &[Packet], lost: impl IntoIterator<Item = usize>) -> Vec<Packet> {
        let media: Vec<_> = (0..sent.len()).filter(|&at| !self.is_repair(&sent[at])).collect();
        Link::dropping(lost.into_iter().map(|number| media[number])).carry(sent)
    }

    /// What tells one media packet from another: its bytes, but for a number that may have changed.
    pub fn identity(&self, packet: &Packet) -> Vec<u8> {
        let mut bytes = packet.bytes.clone();
        if self.renumbers() && bytes.len() >= 12 {
            bytes[2..4].fill(0);
        }
        bytes
    }

    /// Where each packet that came out stands in `media`. Every one was sent, and none comes twice.
    pub fn trace(&self, media: &[Packet], out: &[Packet]) -> Vec<usize> {
        let mut sent: HashMap<_, _> =
            media.iter().enumerate().rev().map(|(at, p)| (self.identity(p), Some(at))).collect();
        let find = |packet: &Packet| match sent.get_mut(&self.identity(packet)) {
            Some(at) => at.take().unwrap_or_else(|| panic!("{} came out twice", packet.seq())),
            None => {
                panic!("this was never sent: {:02x?}", &packet.bytes[..packet.bytes.len().min(24)])
            }
        };
        out.iter().map(find).collect()
    }

    /// The places in `media` of the packets that did not come out.
    pub fn missing(&self, media: &[Packet], out: &[Packet]) -> Vec<usize> {
        let mut found = vec![false; media.len()];
        self.trace(media, out).into_iter().for_each(|at| found[at] = true);
        (0..media.len()).filter(|&at| !found[at]).collect()
    }

    /// Checks that an ordered and an unordered decoder both make all of `media` of what `arrived`.
    pub fn expect_all(&self, media: &[Packet], arrived: &[Packet]) {
        for more in ["", "ordered=false"] {
            let decoder = self.decoder(more);
            let out = decoder.run(arrived);
            assert_eq!(self.missing(media, &out), [0usize; 0], "missing, with '{more}'");
            assert_eq!(decoder.warnings(), [""; 0]);
            let one_run = media.windows(2).all(|two| {
                two.iter().all(|p| p.bytes.len() >= 12)
                    && two[0].ssrc() == two[1].ssrc()
                    && two[0].seq().wrapping_add(1) == two[1].seq()
            });
            if more.is_empty() && one_run {
                assert!(self.trace(media, &out).is_sorted(), "out of order");
                assert!(
                    out.windows(2).all(|two| two[0].seq().wrapping_add(1) == two[1].seq()),
                    "a gap"
                );
                assert_eq!(decoder.losses(), []);
            }
        }
    }

    /// Sends `media`, loses these packets of it, and checks that all of it comes out.
    pub fn expect_repair(&self, media: &[Packet], lost: impl IntoIterator<Item = usize>) {
        self.expect_all(media, &self.lose(&self.encode(media), lost));
    }
}
