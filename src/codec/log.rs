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

/// A place in the code that writes a line.
pub(super) struct Site {
    pub level: log::Level,
    pub target: &'static str,
    pub module: &'static str,
    pub file: &'static str,
    pub line: u32,
}

impl Site {
    pub fn metadata(&self) -> log::Metadata<'static> {
        log::Metadata::builder().level(self.level).target(self.target).build()
    }

    #[cold]
    pub fn write(&self, logger: &dyn log::Log, message: std::fmt::Arguments) {
        logger.log(
            &log::Record::builder()
                .metadata(self.metadata())
                .module_path_static(Some(self.module))
                .file_static(Some(self.file))
                .line(Some(self.line))
                .args(message)
                .build(),
        );
    }
}

/// Writes to the logger of the context `$cx`. The arguments are evaluated only if the level is on.
macro_rules! write_line {
    ($cx:expr, $level:ident, $target:expr, $($message:tt)+) => {{
        let site = &const {
            $crate::codec::log::Site {
                level: ::log::Level::$level,
                target: $target,
                module: module_path!(),
                file: file!(),
                line: line!(),
            }
        };
        if $cx.logger.enabled(&site.metadata()) {
            site.write(&*$cx.logger, format_args!($($message)+));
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
