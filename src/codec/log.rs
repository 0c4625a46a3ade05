//! The core's log, in the terms of the `log` crate.
//!
//! Each [`Endpoint`](super::Endpoint) has a logger of its own, and the process's global one is not
//! used. So a line can name its element, and an application that links this crate keeps its logger.

/// The target of the lines about single packets. They are `Trace` lines to the `log` crate, which
/// has one level fewer than GStreamer.
pub const PACKETS: &str = "packets";

/// Where an endpoint's lines go. By default, nowhere.
#[derive(Default)]
pub(super) struct Logger {
    sink: Option<Box<dyn log::Log>>,
    /// The sink takes `Info` lines, which are the core's weightiest.
    is_on: bool,
}

impl Logger {
    pub fn new(sink: impl log::Log + 'static) -> Self {
        let mut logger = Self { sink: Some(Box::new(sink)), is_on: false };
        logger.look_up_level();
        logger
    }

    /// The level may change at any time. Asking once for each input leaves one check for each line.
    pub fn look_up_level(&mut self) {
        let info = log::Metadata::builder().level(log::Level::Info).build();
        self.is_on = self.sink.as_ref().is_some_and(|sink| sink.enabled(&info));
    }

    /// The sink, if it takes the lines of `site`.
    pub fn sink_for(&self, site: &Site) -> Option<&dyn log::Log> {
        self.sink.as_deref().filter(|sink| self.is_on && sink.enabled(&site.metadata()))
    }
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
    fn metadata(&self) -> log::Metadata<'static> {
        log::Metadata::builder().level(self.level).target(self.target).build()
    }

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
        if let Some(sink) = $cx.logger.sink_for(site) {
            site.write(sink, format_args!($($message)+));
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
