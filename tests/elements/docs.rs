//! The docs say what the elements do: the reference is generated, and the recipes are run.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;

use crate::process::{Receiver, free_ports, last_stat, real_time, run, side_by_side};
use crate::scratch;
use crate::support::rig::make;

const SERVER: &str = "examples/rtsp_server.py";
const REFERENCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/elements.md");
/// The elements that belong to no pair.
const OTHERS: &[&str] = &["rtpfecsink", "rtpfecsrc", "redfecenc", "rtpfecbin", "rtpfecpay"];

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
    let with_stats =
        named(&pairs, &both).into_iter().chain(OTHERS.iter().map(|name| name.to_string()));
    let with_stats = with_stats.filter(|name| make(name).has_property("report")).collect();
    let mut groups = vec![
        ("All elements with stats".to_owned(), with_stats),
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

fn blocks<'a>(section: &'a str, language: &str) -> Vec<&'a str> {
    let starts = format!("```{language}\n");
    section.split(&starts).skip(1).map(|block| block.split("```").next().unwrap()).collect()
}

/// Runs a recipe as it is printed, but in a folder and on UDP ports of its own.
fn cook(recipe: &str) {
    // The server's port is not the recipe's to choose.
    static SERVER_PORT: Mutex<()> = Mutex::new(());
    let _port = recipe.contains(SERVER).then(|| SERVER_PORT.lock());
    let (_turn, port) = (real_time(), free_ports());
    let moved = |text: String, up| text.replace(&format!("{}", 5004 + up), &format!("<port {up}>"));
    let named = |text: String, up| text.replace(&format!("<port {up}>"), &format!("{}", port + up));
    let recipe = (0..6).fold((0..6).fold(recipe.to_owned(), moved), named);
    let folder = scratch(&format!("recipe-{port}"));
    std::fs::create_dir_all(&folder).unwrap();
    for sdp in blocks(&recipe, "sdp") {
        std::fs::write(folder.join("stream.sdp"), sdp).unwrap();
    }

    // The decoders in an rtpfecbin post no stats, but log them as they stop.
    let plain = |command: &str| format!("env -C '{}' {command}", folder.display());
    let logged = |command: &str| plain(&format!("GST_DEBUG=rtpfec:4 {command}"));
    let [first, second] = blocks(&recipe, "sh")[..] else { panic!("{recipe}") };
    let output = if let Some(launch) = first.strip_prefix(SERVER) {
        let server = format!("{}/{SERVER}{launch}", env!("CARGO_MANIFEST_DIR"));
        let _server = Receiver::until(&server, "Serving ");
        run(&logged(second))
    } else {
        let receiver = Receiver::start(&logged(first));
        run(&plain(second));
        receiver.stop()
    };
    std::fs::remove_dir_all(folder).unwrap();
    // Between the ends of a link, a launch line has no place to lose packets.
    let counters = [("rtpfecsink", "media-packets"), ("redfecenc", "substituted")];
    let came = counters.iter().find(|one| recipe.contains(one.0)).map_or("recovered", |one| one.1);
    assert!(last_stat(&output, came) > last_stat(&output, "unrecovered"), "{recipe}\n{output}");
    assert!(
        !output.lines().any(|line| line.starts_with("WARNING") && line.contains("Fec")),
        "{recipe}\n{output}"
    );
}

/// A recipe is a section with two blocks: a command that waits, and then one that runs to its end.
#[test]
fn the_recipes_repair_losses_as_printed() {
    let page = include_str!("../../docs/recipes.md");
    let mut recipes: Vec<_> =
        page.split("\n## ").filter(|section| blocks(section, "sh").len() == 2).collect();
    let commands =
        ["gst-launch-1.0", SERVER].map(|name| page.matches(&format!("```sh\n{name}")).count());
    assert_eq!(2 * recipes.len(), commands.iter().sum::<usize>());
    assert!(recipes.len() >= 10);
    let readme = include_str!("../../README.md");
    recipes.push(&readme[readme.find("**Live video").unwrap()..readme.find("**RTSP:**").unwrap()]);
    side_by_side(recipes, cook);
}
