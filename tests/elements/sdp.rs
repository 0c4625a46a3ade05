//! The `sdp` property, and the same parameters through caps.

use gst::prelude::*;

use crate::pairs::all;
use crate::shared;
use crate::support::{Media, Rig};

/// Starts a decoder with this SDP.
fn configured(decoder: &str, sdp: &str) -> Result<Rig, String> {
    let rig = Rig::prepare(decoder, &[]);
    rig.element.set_property("sdp", sdp);
    match rig.element.set_state(gst::State::Playing) {
        Ok(_) => Ok(rig),
        Err(_) => Err(rig.errors().remove(0)),
    }
}

/// The properties that differ from those of a decoder without SDP, or the error.
fn effect(decoder: &str, sdp: &str) -> String {
    let (rig, plain) = match configured(decoder, sdp) {
        Ok(rig) => (rig, Rig::new(decoder)),
        Err(error) => return error.split_once("cannot work: ").unwrap().1.into(),
    };
    let show = |rig: &Rig, name: &str| {
        let value = rig.element.property_value(name);
        gst::glib::EnumValue::from_value(&value)
            .map_or_else(|| value.serialize().unwrap().into(), |(_, value)| value.nick().to_owned())
    };
    let specs = rig.element.list_properties();
    let names = specs
        .iter()
        .map(|spec| spec.name())
        .filter(|name| !["name", "parent", "report", "report-file", "sdp", "stats"].contains(name));
    let mut changed: Vec<_> = names
        .filter(|name| show(&rig, name) != show(&plain, name))
        .map(|name| format!("{name}={}", show(&rig, name)))
        .collect();
    changed.sort();
    changed.join(" ")
}

#[test]
fn an_encoders_lines_configure_its_decoder() {
    all(|pair| {
        let encoder = pair
            .encoder("pt=100 repair-window=350")
            .caps("application/x-rtp, payload=96, clock-rate=90000, ssrc=(uint)287454020");
        let media = Media::new(1).take(100);
        let mut sent = encoder.run(&media);
        sent.remove(3);
        let lines: String = encoder.element.property("sdp");
        for sdp in [
            lines.clone(),
            format!(
                "v=0\r\ns=-\r\nm=video 5004 RTP/AVP 96 100\r\na=rtpmap:96 H264/90000\r\n{lines}"
            ),
        ] {
            let decoder = Rig::prepare(&format!("{}dec", pair.name), pair.pads);
            decoder.element.set_property("sdp", &sdp);
            let decoder = decoder.started();
            assert!(pair.trace(&media, &decoder.run(&sent)).into_iter().eq(0..100), "{sdp}");
            assert_eq!(
                (decoder.element.property::<u32>("repair-window"), decoder.warnings()),
                (350, vec![])
            );
        }
    });
}

#[test]
fn the_lines_are_those_of_the_specifications() {
    for (encoder, expected) in [
        (
            "flexfecenc ssrc=9",
            "rtpmap:123 flexfec/8000|fmtp:123 repair-window=200000|ssrc-group:FEC-FR 7 9",
        ),
        (
            "flexfecenc format=draft-03 signalling=out-of-band d=10 repair-pads=1",
            "rtpmap:123 flexfec-03/8000|fmtp:123 L=5; D=10; ToP=0; repair-window=200000",
        ),
        (
            "ulpfecenc format=rfc2733 carriage=red red-pt=121",
            "rtpmap:121 red/8000|fmtp:121 0/122|rtpmap:122 parityfec/8000|repair-window:200ms",
        ),
        (
            "ulpfecenc format=rfc6015 repair-pads=1",
            "rtpmap:122 1d-interleaved-parityfec/8000|fmtp:122 L=5; D=5; repair-window=200000",
        ),
        (
            "raptorfecenc repair-pads=1",
            "rtpmap:124 raptorfec/8000|fmtp:124 raptor-scheme-id=6; Kmax=1002; T=1408; P=A; repair-window=200000",
        ),
        (
            "raptorfecenc repair-pads=1 repair-rtp=false",
            "fec-repair-flow: encoding-id=6; fssi=Kmax:1002,T:1408,P:A|repair-window:200ms",
        ),
    ] {
        let rig =
            Rig::new(encoder).caps("application/x-rtp, payload=0, clock-rate=8000, ssrc=(uint)7");
        rig.run(&[]);
        assert_eq!(
            rig.element.property::<String>("sdp"),
            format!("a={}\r\n", expected.replace('|', "\r\na="))
        );
    }
}

const NONE: &str = "it has no FEC that this element speaks";
const SEVERAL: &str = "it has several repair flows";

/// Each with its decoder and its effect.
const SAMPLES: [(&str, &str, &str); 13] = [
    (
        "flexfecdec",
        "m=video 9 RTP/AVP 96 98\na=rtpmap:98 flexfec/90000\na=fmtp:98; repair-window=150ms; future=1",
        "pt=98 repair-window=150 zero-extensions=none",
    ),
    (
        "flexfecdec",
        "a=rtpmap:110 flexfec/90000\na=fmtp:110 L:4; D:10; ToP:1; repair-window:300000",
        "d=10 l=4 pt=110 repair-window=300 top=row zero-extensions=none",
    ),
    (
        "flexfecdec",
        "a=rtpmap:49 flexfec-03/90000\na=fmtp:49 repair-window=10000000",
        "format=draft-03 pt=49",
    ),
    (
        "ulpfecdec",
        "m=video 9 RTP/AVP 31 79\na=rtpmap:79 parityfec/8000\na=fmtp:79 rtsp://example.com/fec",
        "format=rfc2733 pt=79",
    ),
    (
        "ulpfecdec",
        "m=video 9 RTP/AVP 96 97\na=rtpmap:97 ulpfec/90000",
        "carriage=shared-sequence pt=97",
    ),
    (
        "ulpfecdec",
        "m=audio 9 RTP/AVP 121 0 100\na=rtpmap:121 red/8000/1\na=rtpmap:100 ulpfec/8000\na=fmtp:121 0/100",
        "carriage=red pt=100 red-pt=121",
    ),
    (
        "raptorfecdec",
        "m=application 9 RTP/AVP 99\na=rtpmap:99 flexfec-raptor/90000\na=fmtp:99 raptor-scheme-id=4; Kmax=26; T=64;\nP=B; repair-window=150500",
        "kmax=26 payload-id=b pt=99 repair-window=151 scheme=4 symbol-size=64",
    ),
    (
        "raptorfecdec",
        "m=application 9 UDP/FEC\na=fec-repair-flow: encoding-id=2; preference-lvl=1; fssi=Kmax:500,T:64\na=repair-window:90ms",
        "kmax=500 repair-rtp=false repair-window=90 scheme=2 symbol-size=64",
    ),
    (
        "ulpfecdec",
        "a=group:FEC-FR S R1\na=group:FEC-FR S R2\nm=video 9 RTP/AVP 33\na=mid:S\nm=application 9 RTP/AVP 110\na=rtpmap:110 ulpfec/90000\na=mid:R1\n\
         m=application 9 RTP/AVP 111\na=rtpmap:111 ulpfec/90000\na=repair-window:400ms\na=mid:R2",
        "pt=110 repair-window=400",
    ),
    (
        "ulpfecdec",
        "m=video 5000 RTP/AVP 33\nm=video 5002 RTP/AVP 100\na=rtpmap:100 2dparityfec/90000\n\
         m=video 5004 RTP/AVP 101\na=rtpmap:101 2dparityfec/90000",
        "format=smpte2022-1 pt=100",
    ),
    (
        "ulpfecdec",
        "m=video 9 RTP/AVP 33 96\na=rtpmap:96 vnd.iptvforum.1dparityfec-1010/90000\na=repair-window:0.25s",
        "format=smpte2022-1 pt=96 repair-window=250",
    ),
    (
        "ulpfecdec",
        "m=audio 9 RTP/AVP 0 97\na=rtpmap:97 ulpfec/8000\na=fmtp:97 11 IN IP4 127.0.0.1",
        "pt=97",
    ),
    (
        "ulpfecdec",
        "a=rtpmap:96 1d-interleaved-parityfec/90000\na=fmtp:96 repair-window=\"300000\"",
        "format=rfc6015 pt=96 repair-window=300",
    ),
];

#[test]
fn line_ends_a_byte_order_mark_case_and_spaces_change_nothing() {
    let spellings: [fn(&str) -> String; 8] = [
        |sdp| sdp.into(),
        |sdp| sdp.replace('\n', "\r\n") + "\r\n",
        |sdp| sdp.replace('\n', "\r"),
        |sdp| format!("\u{feff}{sdp}"),
        str::to_uppercase,
        str::to_lowercase,
        |sdp| format!("\n\n  {} \t\n", sdp.replace('\n', " \n\n\t")),
        |sdp| {
            sdp.replace(' ', " \u{a0} ")
                .replace('=', " = ")
                .replace(';', " ; ")
                .replace(':', " : ")
                .replace('/', " / ")
        },
    ];
    for (decoder, sdp, expected) in SAMPLES {
        for spell in spellings {
            assert_eq!(effect(decoder, &spell(sdp)), expected, "{:?}", spell(sdp));
        }
    }
}

#[test]
fn caps_carry_the_same_parameters() {
    for (decoder, sdp, _) in [SAMPLES[1], SAMPLES[2], SAMPLES[6]] {
        crate::support::init();
        let (_, lines) = sdp.split_once("a=rtpmap:").unwrap();
        let pt: i32 = lines.split(' ').next().unwrap().parse().unwrap();
        let text = format!(
            "v=0\nm=video 9 RTP/AVP {pt}\na=rtpmap:{}",
            lines
                .replace(";\n", "; ")
                .replace("L:4; D:10; ToP:1; repair-window:", "L=4; D=10; ToP=1; repair-window=")
        );
        let mut caps = gst_sdp::SDPMessage::parse_buffer(text.as_bytes())
            .unwrap()
            .media(0)
            .unwrap()
            .caps_from_media(pt)
            .unwrap();
        caps.make_mut().structure_mut(0).unwrap().set_name("application/x-rtp");
        let (by_sdp, by_caps) = (configured(decoder, sdp).unwrap(), Rig::new(decoder));
        by_caps.input("").push_event(gst::event::Caps::new(&caps));
        for spec in by_sdp.element.list_properties().iter().filter(|spec| {
            !["name", "parent", "report", "report-file", "sdp"].contains(&spec.name())
        }) {
            let [a, b] = [&by_sdp, &by_caps]
                .map(|rig| rig.element.property_value(spec.name()).serialize().unwrap());
            assert_eq!(a, b, "{} with {caps}", spec.name());
        }
    }
}

#[test]
fn commas_and_spaces_part_parameters_too() {
    for separator in [",", " ", ", "] {
        let fmtp = ["L=4", "x-zero-extensions=3,5", "D=10", "repair-window=300000"].join(separator);
        assert_eq!(
            effect("flexfecdec", &format!("a=rtpmap:98 flexfec/90000\na=fmtp:98 {fmtp}")),
            "d=10 l=4 pt=98 repair-window=300 zero-extensions=\"3\\,5\""
        );
    }
}

#[test]
fn a_window_that_can_hardly_be_meant_gives_one_warning() {
    for (decoder, written, window, warning) in [
        ("flexfecdec", "350", 350, Some("taken as 350 ms")),
        ("flexfecdec", "1000", 1, Some("set repair-window=1000")),
        ("flexfecdec", "200000ms", 200_000, Some("set repair-window=200")),
        ("flexfecdec", "350us", 1, None),
        ("flexfecdec", "20000", 20, None),
        ("flexfecdec repair-window=90", "350", 90, None),
    ] {
        let sdp = format!("a=rtpmap:98 flexfec/90000\na=fmtp:98 repair-window={written}");
        let rig = configured(decoder, &sdp).unwrap();
        rig.run(&Media::new(1).take(3));
        let warnings = rig.warnings();
        assert_eq!(rig.element.property::<u32>("repair-window"), window);
        assert_eq!(warnings.len(), warning.iter().len(), "{warnings:?}");
        assert!(warning.is_none_or(|text| warnings[0].contains(text)), "{warnings:?}");
    }
}

#[test]
fn a_repair_line_with_no_group_finds_its_media() {
    let video = |port| format!("m=video {port} RTP/AVP 96\na=rtpmap:96 H264/90000\n");
    let other = |name| format!("m=application 0 RTP/AVP 107\na=rtpmap:107 {name}/90000\n");
    let repair = |port| format!("m=application {port} RTP/AVP 98\na=rtpmap:98 flexfec/90000\n");
    let text = "m=text 0 RTP/AVP 99\na=rtpmap:99 t140/1000\n";
    for (lines, media) in [
        ([video(0), video(0), repair(0)], 2),
        ([video(0), repair(0), video(0)], 1),
        ([repair(0), video(0), video(0)], 2),
        ([video(0), "m=audio 0 RTP/AVP 8\n".into(), repair(0)], 1),
        ([video(0), "m=application/maker 0 RTP/AVP events/1/90000\n".into(), repair(0)], 1),
        ([video(0), "m=video 0 RTP/AVP 97\na=rtpmap:97 rtx/90000\n".into(), repair(0)], 1),
        ([video(0), other("vnd.onvif.metadata"), repair(0)], 1),
        ([video(0), other("SMPTE336M"), repair(0)], 2),
        ([video(0), text.into(), repair(0)], 1),
        ([text.into(), video(0), repair(0).replace("90000", "10000")], 1),
        ([video(5000), video(6000), repair(5002)], 1),
    ] {
        let flows = gstrtpfec::sdp::flows(&lines.concat()).unwrap();
        assert_eq!(flows[0].sources, [media], "{lines:?}");
    }
}

#[test]
fn smpte_2022_1_is_repaired_under_the_names_that_gear_gives_it() {
    let media = Media::new(1).take(100);
    let mut sent = Rig::new("ulpfecenc format=smpte2022-1 l=4 d=4 top=2d pt=100").run(&media);
    sent.retain(|packet| packet.bytes != media[30].bytes);
    for name in ["parityfec", "2dparityfec"] {
        let decoder = configured("ulpfecdec", &format!("a=rtpmap:100 {name}/90000")).unwrap();
        let out = decoder.run(&sent);
        assert!(
            out.iter().map(|out| &out.bytes).eq(media.iter().map(|sent| &sent.bytes)),
            "{name}"
        );
    }
}

/// RFC 2733's packets do not name their media, and the two streams have the same numbers.
#[test]
fn an_ssrc_group_ties_each_repair_flow_to_its_stream() {
    let streams = [1000, 1010].map(|ssrc| {
        let media =
            Media::new(ssrc.into()).with(|media| (media.ssrc, media.seq) = (ssrc, 0)).take(60);
        let encoder = format!("ulpfecenc format=rfc2733 top=row pt=110 ssrc={}", ssrc + 1110);
        let mut sent = Rig::new(&encoder).run(&media);
        sent.retain(|packet| packet.pt() == 110 || packet.seq() % 10 != 2);
        (media, sent)
    });
    let mut sent = [&streams[0].1[..], &streams[1].1].concat();
    sent.sort_by_key(|packet| packet.time);
    let sdp =
        "m=video 9 RTP/AVP 96 110\na=rtpmap:110 parityfec/90000\na=ssrc-group:FEC-FR 1000 2110";
    let caps = "application/x-rtp, a-ssrc-group=(string)\"FEC-FR 1010 2120\"";
    let in_sdp = configured("ulpfecdec", &format!("{sdp}\na=ssrc-group:FEC 1010 2120")).unwrap();
    for decoder in [in_sdp, configured("ulpfecdec", sdp).unwrap().caps(caps)] {
        let out = decoder.run(&sent);
        for (media, _) in &streams {
            let own = out.iter().filter(|packet| packet.ssrc() == media[0].ssrc());
            assert!(own.map(|out| &out.bytes).eq(media.iter().map(|sent| &sent.bytes)));
        }
    }
}

#[test]
fn a_property_set_by_hand_wins() {
    assert_eq!(
        effect("flexfecdec repair-window=200 l=5", SAMPLES[1].1),
        "d=10 pt=110 top=row zero-extensions=none"
    );
}

#[test]
fn what_cannot_be_used_gets_a_message() {
    let two = "m=audio 9 RTP/AVP 0 78\na=rtpmap:78 parityfec/8000\nm=video 9 RTP/AVP 31 79\na=rtpmap:79 parityfec/8000";
    assert!(
        effect("ulpfecdec", two).starts_with(&format!("{SEVERAL}, 78 (parityfec), 79 (parityfec)"))
    );
    assert_eq!(effect("ulpfecdec pt=79", two), "format=rfc2733");
    assert!(
        effect("flexfecdec", two).starts_with(NONE)
            && effect("raptorfecdec", "stream.sdp").starts_with(NONE)
    );
    assert!(effect("flexfecdec", &"a=x\n".repeat(300_000)).contains("the limit is 1048576"));
    let error = configured("flexfecdec", "a=rtpmap:98 flexfec/90000\na=fmtp:98 repair-window=soon")
        .err()
        .unwrap();
    assert!(error.starts_with("repair-window=soon cannot work"), "{error}");

    let playing = configured("flexfecdec", SAMPLES[2].1).unwrap();
    playing.element.set_property("sdp", two);
    assert!(playing.warnings()[0].contains(NONE));
    assert_eq!(playing.element.property::<u32>("pt"), 49);
}

/// The session descriptions in a specification that have a repair flow, without its page breaks.
fn examples(file: &str) -> Vec<String> {
    let text =
        String::from_utf8_lossy(&std::fs::read(shared(&format!("specs/{file}.txt"))).unwrap())
            .into_owned();
    let (mut examples, mut current) = (Vec::new(), String::new());
    for line in text.lines().map(str::trim).filter(|line| {
        !(line.is_empty()
            || line.contains("[Page ")
            || line.starts_with("RFC ") && line.contains("    "))
    }) {
        let is_sdp = line.as_bytes().get(1) == Some(&b'=')
            && (line.starts_with(char::is_lowercase) || current.ends_with(";\n"));
        if !is_sdp || line == "v=0" {
            examples.push(std::mem::take(&mut current));
        }
        if is_sdp {
            current += &format!("{line}\n");
        }
    }
    examples.retain(|example| example.contains("m=") && example.contains("fec"));
    examples
}

#[test]
#[ignore = "needs ../shared/specs"]
fn every_example_in_the_specifications() {
    let red = "carriage=red pt=100 red-pt=121";
    for (file, decoder, expected) in [
        ("rfc2733", "ulpfecdec", &[SEVERAL, "carriage=red format=rfc2733 pt=100 red-pt=121"][..]),
        (
            "rfc2733",
            "ulpfecdec pt=78",
            &["format=rfc2733", "carriage=red format=rfc2733 red-pt=121"],
        ),
        ("rfc5109", "ulpfecdec", &[SEVERAL, red]),
        ("rfc5109", "ulpfecdec pt=101", &["", "carriage=red red-pt=121"]),
        ("rfc5956", "ulpfecdec", &[SEVERAL, "format=rfc6015 pt=110"]),
        ("rfc5956", "ulpfecdec pt=111", &["format=rfc6015 repair-window=400", "format=rfc6015"]),
        ("rfc6015", "ulpfecdec", &["format=rfc6015 pt=110"]),
        ("rfc6364", "raptorfecdec", &[NONE; 4]),
        ("rfc6681", "raptorfecdec", &["kmax=8192 repair-rtp=false symbol-size=128"]),
        ("rfc6682", "raptorfecdec", &["kmax=8192 pt=110 scheme=1 symbol-size=128"]),
        ("rfc6683", "ulpfecdec", &["format=smpte2022-1 pt=96"]),
        ("rfc6683", "raptorfecdec", &["pt=111 scheme=5"]),
        (
            "rfc8627",
            "flexfecdec repair-window=1",
            &["pt=98 zero-extensions=none", "pt=110 zero-extensions=none"],
        ),
        (
            "draft-ietf-payload-flexible-fec-scheme-02",
            "flexfecdec",
            &["pt=98 zero-extensions=none", "d=10 pt=110 top=2d zero-extensions=none"],
        ),
    ] {
        let effects: Vec<_> = examples(file).iter().map(|sdp| effect(decoder, sdp)).collect();
        let shortened = effects.iter().map(|effect| effect.split(',').next().unwrap());
        assert_eq!(shortened.collect::<Vec<_>>(), expected, "{file}");
    }
}

#[test]
#[ignore = "needs ../shared/data and ../shared/chromium"]
fn descriptions_from_browsers_and_broadcast_gear() {
    let check = |path: &str, flexfec: &str, ulpfec: &str| {
        let sdp = std::fs::read_to_string(shared(path)).unwrap();
        for (decoder, expected) in
            [("flexfecdec", flexfec), ("ulpfecdec", ulpfec), ("raptorfecdec", NONE)]
        {
            assert_eq!(effect(decoder, &sdp).split(',').next().unwrap(), expected, "{path}");
        }
    };
    check(
        "data/sdp/chrome-fec-fr.sdp",
        "format=draft-03 pt=125",
        "carriage=shared-sequence pt=127 red-pt=102",
    );
    check("data/sdp/chromium120.sdp", NONE, "carriage=shared-sequence pt=114 red-pt=112");
    check("data/sdp/firefox121.sdp", NONE, NONE);
    check("data/sdp/is05-rfc6364.sdp", NONE, NONE);
    let names = std::fs::read_dir(shared("chromium/captures"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let check = |name: String| match name.split('-').nth(1).unwrap() {
        "flexfec" => check(&format!("chromium/captures/{name}"), "format=draft-03 pt=49", NONE),
        "ulpfec" => check(
            &format!("chromium/captures/{name}"),
            NONE,
            "carriage=shared-sequence pt=120 red-pt=118",
        ),
        _ => check(&format!("chromium/captures/{name}"), NONE, NONE),
    };
    assert_eq!(names.filter(|name| name.ends_with(".sdp")).map(check).count(), 18);
}
