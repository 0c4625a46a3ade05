//! Output that never panics, whoever has closed the pipe.

use std::error::Error;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::Result;

/// A reader that has seen enough, such as `head`, is no error.
pub fn is_closed_pipe(error: &(dyn Error + 'static)) -> bool {
    error.downcast_ref().is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Writes to standard output.
pub fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if !is_closed_pipe(&error) => {
            Err(format!("cannot write to standard output: {error}").into())
        }
        _ => Ok(()),
    }
}

/// Writes to standard error.
pub fn remark(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn exit(result: Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    remark(format!("error: {error}"));
    ExitCode::FAILURE
}

/// A bar that shows on a terminal alone, and goes when it is dropped.
pub fn progress(title: &str, steps: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{prefix:22} {bar:40} {percent} %").expect("a valid template");
    let bar = ProgressBar::new(steps).with_style(style).with_prefix(title.to_owned());
    bar.with_finish(ProgressFinish::AndClear)
}

/// "1 packet", "2 packets".
pub fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}
