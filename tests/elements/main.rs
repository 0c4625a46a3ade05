//! The elements, driven through their pads and in pipelines. One binary, to link once.

#[path = "../support/mod.rs"]
mod support;

mod bounds;
mod browsers;
mod captures;
#[cfg(feature = "cli")]
mod command;
mod conformance;
mod docs;
mod encoders;
mod examples;
mod examples_in_specs;
mod feedback;
mod flexfec;
mod frames;
mod hosts;
mod link;
mod log;
mod mixes;
mod pairs;
mod peers;
mod pipelines;
mod process;
mod properties;
mod raptorfec;
mod rate;
mod redfec;
mod released;
mod report;
mod rtpbin;
mod scenarios;
mod sdp;
mod settings;
mod sliding;
mod two_way;
mod ulpfec;

use std::path::PathBuf;

/// A file of the folder `shared` beside the checkout, which holds data that is not ours to publish.
fn shared(path: &str) -> PathBuf {
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../shared").join(path);
    assert!(path.exists(), "{} is missing", path.display());
    path
}

/// A path for a file that a test makes.
fn scratch(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name)
}
