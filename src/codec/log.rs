//! The core's log, in the terms of the `log` crate.
//!
//! Each [`Endpoint`](super::Endpoint) has a logger of its own, and the process's global one is not
//! used. So a line can name its element, and an application that links this crate keeps its logger.

/// The target of the lines about single packets. They are `Trace` lines to the `log` crate, which
/// has one level fewer than GStreamer.
pub const PACKETS: &str = "packets";

/// The logger of an endpoint that has been given none.
pub(super) struct Silent;

impl log::Log for Silent {
    fn enabled(&self, _: &log::Metadata) -> bool {
        false
    }

    fn log(&self, _: &log::Record) {}

    fn flush(&self) {}
}

/// Writes to the logger of the context `$cx`. The arguments are evaluated only if the level is on.
macro_rules! write_line {
    ($cx:expr, $level:ident, $target:expr, $($message:tt)+) => {{
        let metadata = ::log::Metadata::builder().level(::log::Level::$level).target($target).build();
        if $cx.logger.enabled(&metadata) {
            $cx.logger.log(
                &::log::Record::builder()
                    .metadata(metadata)
                    .module_path_static(Some(module_path!()))
                    .file_static(Some(file!()))
                    .line(Some(line!()))
                    .args(format_args!($($message)+))
                    .build(),
            );
        }
    }};
}

/// Streams that start, restart and end.
macro_rules! info {
    ($cx:expr, $($message:tt)+) => { write_line!($cx, Info, "", $($message)+) };
}

/// The fate of each missing packet and each discarded repair packet, and changes of rate.
macro_rules! debug {
    ($cx:expr, $($message:tt)+) => { write_line!($cx, Debug, "", $($message)+) };
}

/// Each packet in and out, and what each repair packet covers.
macro_rules! log_packet {
    ($cx:expr, $($message:tt)+) => {
        write_line!($cx, Trace, $crate::codec::log::PACKETS, $($message)+)
    };
}

/// Timers and the solver's steps.
macro_rules! trace {
    ($cx:expr, $($message:tt)+) => { write_line!($cx, Trace, "", $($message)+) };
}
