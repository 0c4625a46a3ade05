//! The docs say what the elements do: the reference is generated, and the recipes are run.

use std::fmt::Write;

use gst::glib;
use gst::prelude::*;

use crate::process::{Receiver, last_stat, real_time, run};
use crate::scratch;
use crate::support::rig::make;

const SERVER: &str = "examples/rtsp_server.py";
const REFERENCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/elements.md");

fn cells(spec: &glib::ParamSpec) -> String {
    let (value, mut blurb) = (spec.default_value(), spec.blurb().unwrap().to_owned());
    let default = match glib::EnumValue::from_value(value) {
        _ if !spec.flags().contains(glib::ParamFlags::WRITABLE) => "read-only".into(),
        Some((class, default)) => {
            class.values().iter().for_each(|choice| {
                write!(blurb, "<br>`{}`: {}", choice.nick(), choice.name()).unwrap()
            });
            format!("`{}`", default.nick())
        }
        None if value.get::<Option<&str>>() == Ok(None) => "unset".into(),
        None => format!("`{}`", value.serialize().unwrap()),
    };
    format!("| `{}` | {default} | {} |", spec.name(), blurb.replace('*', "\\*"))
}

fn reference() -> String {
    let elements = ["rtpfec", "ulpfec", "flexfec", "raptorfec"]
        .map(|pair| ["enc", "dec"].map(|side| make(&format!("{pair}{side}"))));
    let rows = |element: &gst::Element| {
        let mut rows: Vec<_> = element
            .list_properties()
            .iter()
            .filter(|spec| spec.owner_type() == element.type_())
            .map(cells)
            .collect();
        rows.sort();
        rows
    };
    let common = |side: usize| -> Vec<_> {
        rows(&elements[0][side])
            .into_iter()
            .filter(|row| elements.iter().all(|pair| rows(&pair[side]).contains(row)))
            .collect()
    };
    let table = |rows: &[String]| {
        format!("| Property | Default | Meaning |\n|---|---|---|\n{}\n", rows.join("\n"))
    };

    let mut text = String::from(
        "# Elements\n\n<!-- Generated from the elements: UPDATE_DOCS=1 scripts/test the_reference -->\n\n\
         Properties can change while playing; a change that cannot work is refused with a warning. \
         [Behaviour](behaviour.md) has the pads' routing, timing and counters.\n",
    );
    for (side, title) in ["All encoders", "All decoders"].into_iter().enumerate() {
        write!(text, "\n## {title}\n\n{}", table(&common(side))).unwrap();
    }
    let hosts = ["rtpfecbin", "rtpfecpay"].map(make);
    let pairs = elements.iter().flat_map(|pair| pair.iter().enumerate());
    for (side, element) in pairs.chain(hosts.iter().map(|host| (0, host))) {
        let (factory, mut own) = (element.factory().unwrap(), rows(element));
        own.retain(|row| !common(side).contains(row));
        let pad = |pad: &gst::PadTemplate| {
            format!("`{}` ({:?}, {:?})", pad.name_template(), pad.direction(), pad.presence())
                .to_lowercase()
        };
        let mut pads: Vec<_> = element.pad_template_list().iter().map(pad).collect();
        pads.sort();
        pads.extend(pads.is_empty().then(|| "none".into()));
        let (about, usage) = factory.description().split_once(": ").unwrap();
        write!(
            text,
            "\n## {}\n\n{about}: `{usage}`\n\nPads: {}.\n\n{}",
            factory.name(),
            pads.join(", "),
            table(&own)
        )
        .unwrap();
    }
    text
}

#[test]
fn the_reference_has_not_drifted() {
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(REFERENCE, reference()).unwrap();
    }
    assert!(
        std::fs::read_to_string(REFERENCE).unwrap() == reference(),
        "run UPDATE_DOCS=1 scripts/test the_reference"
    );
}

/// A recipe is a section with two blocks: a command that waits, and then one that runs to its end.
#[test]
fn the_recipes_repair_losses_as_printed() {
    let _turn = real_time();
    let cook = |section: &str| {
        let blocks: Vec<_> = section
            .split("```sh\n")
            .skip(1)
            .map(|block| block.split("```").next().unwrap())
            .collect();
        let [first, second] = blocks[..] else { return false };
        // The decoders in an rtpfecbin post no stats, but log them as they stop.
        let logged = |command: &str| format!("env GST_DEBUG=rtpfec:4 {command}");
        let output = if let Some(launch) = first.strip_prefix(SERVER) {
            let server = format!("{}/{SERVER}{launch}", env!("CARGO_MANIFEST_DIR"));
            let _server = Receiver::until(&server, "Serving ");
            run(&logged(second))
        } else {
            section.split("```sdp\n").skip(1).for_each(|block| {
                std::fs::write(scratch("stream.sdp"), block.split("```").next().unwrap()).unwrap()
            });
            let receiver = Receiver::start(&logged(first));
            run(second);
            receiver.stop()
        };
        assert!(
            last_stat(&output, "recovered") > last_stat(&output, "unrecovered"),
            "{section}\n{output}"
        );
        assert!(
            !output.lines().any(|line| line.starts_with("WARNING") && line.contains("Fec")),
            "{section}\n{output}"
        );
        true
    };
    let recipes = include_str!("../../docs/recipes.md");
    let cooked = recipes.split("\n## ").filter(|section| cook(section)).count();
    let commands =
        ["gst-launch-1.0", SERVER].map(|name| recipes.matches(&format!("```sh\n{name}")).count());
    assert_eq!(2 * cooked, commands.iter().sum::<usize>());
    assert!(cooked >= 10);
    let readme = include_str!("../../README.md");
    assert!(cook(&readme[readme.find("**UDP:**").unwrap()..readme.find("**RTSP:**").unwrap()]));
}
