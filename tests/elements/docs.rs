//! The docs say what the elements do: the reference is generated, and the recipes are run.

use std::collections::BTreeSet;
use std::fmt::Write;

use gst::glib;
use gst::prelude::*;

use crate::process::{Receiver, last_stat, real_time, run};
use crate::scratch;
use crate::support::rig::make;

const SERVER: &str = "examples/rtsp_server.py";
const REFERENCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/elements.md");
/// The elements that belong to no pair.
const OTHERS: &[&str] = &["rtpfecbin", "rtpfecpay"];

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

/// What an element is for, and its pads.
fn introduction(element: &gst::Element) -> String {
    let factory = element.factory().unwrap();
    let (about, usage) = factory.description().split_once(": ").unwrap();
    let mut pads: Vec<_> = (element.pad_template_list().iter())
        .map(|pad| format!("`{}`", pad.name_template()))
        .collect();
    pads.sort();
    let pads = if pads.is_empty() { "none".into() } else { pads.join(", ") };
    format!("- `{}`: {about}: `{usage}`. Pads: {pads}.\n", factory.name())
}

/// Each property stands once, under the elements that share it.
fn reference() -> String {
    let rows = |name: &str| -> BTreeSet<_> {
        let element = make(name);
        let specs = element.list_properties();
        specs.iter().filter(|spec| spec.owner_type() == element.type_()).map(cells).collect()
    };
    let shared = |names: &[String]| {
        names.iter().map(|name| rows(name)).reduce(|all, more| &all & &more).unwrap()
    };
    let named = |pairs: &[&str], sides: &[&str]| -> Vec<_> {
        pairs.iter().flat_map(|pair| sides.iter().map(move |side| [*pair, side].concat())).collect()
    };
    let (pairs, both) = (["rtpfec", "ulpfec", "flexfec", "raptorfec"], ["enc", "dec"]);
    let mut groups = vec![
        ("All encoders and decoders".to_owned(), named(&pairs, &both)),
        ("All encoders".to_owned(), named(&pairs, &["enc"])),
        ("All decoders".to_owned(), named(&pairs, &["dec"])),
    ];
    let mut group = |names: Vec<String>| groups.push((names.join(" and "), names));
    group(named(&["ulpfec", "flexfec"], &["enc"]));
    for pair in pairs {
        [&both[..], &["enc"], &["dec"]].iter().for_each(|sides| group(named(&[pair], sides)));
    }
    OTHERS.iter().for_each(|name| group(vec![name.to_string()]));

    let mut text = String::from(
        "# Elements\n\n<!-- Generated from the elements: UPDATE_DOCS=1 scripts/test the_reference -->\n\n\
         Properties can change while playing. [Behaviour](behaviour.md) has the routing, timing and counters.\n\n",
    );
    for name in named(&pairs, &both).iter().map(String::as_str).chain(OTHERS.iter().copied()) {
        text += &introduction(&make(name));
    }
    let mut listed = BTreeSet::new();
    for (title, names) in groups {
        let mut own = shared(&names);
        own.retain(|row| {
            names.iter().filter(|name| listed.insert((name.to_string(), row.clone()))).count() > 0
        });
        if !own.is_empty() {
            write!(text, "\n## {title}\n\n| Property | Default | Meaning |\n|---|---|---|\n")
                .unwrap();
            own.iter().for_each(|row| writeln!(text, "{row}").unwrap());
        }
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
