//! Writes an element's reports to its `report-file`, on a thread that nothing else waits for.

use std::collections::VecDeque;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant, SystemTime};

use gst::glib;
use gst::prelude::*;

use super::{Report, prometheus};
use crate::codec::sync::lock;
use crate::element::log::warn;

/// A write that takes longer counts as blocked.
const PATIENCE: Duration = Duration::from_secs(2);
const BLOCKED: &str = "it blocks";
/// Reports that wait to be written. The oldest makes room.
const BACKLOG: usize = 1024;

#[derive(Default)]
pub struct ReportFile(Mutex<Option<Arc<Writer>>>);

impl ReportFile {
    /// Returns at once. Does nothing while the element has no `report-file`.
    pub fn write(&self, element: &gst::Element, report: Report) {
        let Some(path) = element.property::<Option<String>>("report-file") else { return };
        let mut current = lock(&self.0);
        current.take_if(|writer| writer.path != path);
        let writer = current.get_or_insert_with(|| Writer::new(element, path)).clone();
        drop(current);
        writer.offer(report);
    }

    /// As [`Self::write`], but only to a file that would else show the figures of an earlier run.
    pub fn renew(&self, element: &gst::Element, report: Report) {
        if element.property::<Option<String>>("report-file").is_some_and(|p| is_prometheus(&p)) {
            self.write(element, report);
        }
    }

    /// Waits until all is written, unless the file blocks, since the process may be about to end.
    pub fn finish(&self) {
        let Some(writer) = lock(&self.0).clone() else { return };
        let backlog = lock(&writer.backlog);
        let left = PATIENCE.saturating_sub(backlog.writing_for());
        let waited = writer.done.wait_timeout_while(backlog, left, |all| all.writing.is_some());
        if waited.is_ok_and(|(_, waited)| waited.timed_out()) {
            writer.warn(&BLOCKED);
        }
    }
}

struct Writer {
    element: glib::WeakRef<gst::Element>,
    name: glib::GString,
    path: String,
    backlog: Mutex<Backlog>,
    done: Condvar,
    has_warned: AtomicBool,
    marks: Mutex<prometheus::Marks>,
}

#[derive(Default)]
struct Backlog {
    reports: VecDeque<(SystemTime, Report)>,
    /// While there is a thread: when it began its latest write.
    writing: Option<Instant>,
}

impl Backlog {
    fn writing_for(&self) -> Duration {
        self.writing.map(|since| since.elapsed()).unwrap_or_default()
    }
}

impl Writer {
    fn new(element: &gst::Element, path: String) -> Arc<Self> {
        let (name, element) = (element.name(), element.downgrade());
        let (backlog, done, has_warned, marks) = Default::default();
        Arc::new(Self { element, name, path, backlog, done, has_warned, marks })
    }

    fn offer(self: Arc<Self>, report: Report) {
        let mut backlog = lock(&self.backlog);
        if is_prometheus(&self.path) {
            backlog.reports.clear();
        }
        let overflows = backlog.reports.len() == BACKLOG && backlog.reports.pop_front().is_some();
        backlog.reports.push_back((SystemTime::now(), report));
        let fault = if backlog.writing.is_some() {
            (overflows || backlog.writing_for() > PATIENCE).then(|| io::Error::other(BLOCKED))
        } else {
            let (writer, thread) = (self.clone(), std::thread::Builder::new());
            let started = thread.name("rtpfec-report".into()).spawn(move || writer.work());
            started.map(|_| backlog.writing = Some(Instant::now())).err()
        };
        drop(backlog);
        fault.inspect(|fault| self.warn(fault));
    }

    fn work(&self) {
        let mut backlog = lock(&self.backlog);
        while !backlog.reports.is_empty() {
            backlog.writing = Some(Instant::now());
            let reports = std::mem::take(&mut backlog.reports);
            drop(backlog);
            if let Err(error) = self.store(reports) {
                self.warn(&error);
            }
            backlog = lock(&self.backlog);
        }
        backlog.writing = None;
        self.done.notify_all();
    }

    /// The file is opened each time, so that it can be rotated, and a fault can pass.
    fn store(&self, reports: VecDeque<(SystemTime, Report)>) -> io::Result<()> {
        let mut text = String::new();
        for (time, report) in reports {
            let mut report = report.to_json(&self.name);
            if is_prometheus(&self.path) {
                return replace(&self.path, &prometheus::text(&report, &mut lock(&self.marks)));
            }
            let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            report["time"] = (time.as_millis() as f64 / 1e3).into();
            text += &format!("{report}\n");
        }
        // In one write, so that the lines of several elements do not mix.
        File::options().create(true).append(true).open(&self.path)?.write_all(text.as_bytes())
    }

    fn warn(&self, fault: &dyn Display) {
        if let Some(element) = self.element.upgrade()
            && !self.has_warned.swap(true, Relaxed)
        {
            let text = format!("report-file={} cannot be written: {fault}", self.path);
            warn(&element, gst::ResourceError::Write, &text);
        }
    }
}

fn is_prometheus(path: &str) -> bool {
    path.ends_with(".prom")
}

/// A reader sees the old text or the new, and never a part.
fn replace(path: &str, text: &str) -> io::Result<()> {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    let draft = format!("{path}.{}-{}.tmp", std::process::id(), SERIAL.fetch_add(1, Relaxed));
    let written = File::create_new(&draft)?.write_all(text.as_bytes());
    written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}
