//! A file that appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts;

pub struct OutputFile {
    writer: BufWriter<Box<dyn Write>>,
    /// Where it is written, and where it goes when it is whole. Pipes and devices have neither.
    paths: Option<(PathBuf, PathBuf)>,
    interrupted: Arc<AtomicBool>,
}

impl OutputFile {
    /// `-` is standard output.
    pub fn create(path: &Path) -> io::Result<Self> {
        let interrupted = Arc::<AtomicBool>::default();
        let (file, paths): (Box<dyn Write>, _) = if path == Path::new("-") {
            (Box::new(io::stdout()), None)
        } else if path.metadata().is_ok_and(|found| !found.is_file()) {
            (Box::new(File::create(path)?), None)
        } else {
            // These become errors, so that `drop` gets to run.
            #[cfg(unix)]
            let signals = [consts::SIGINT, consts::SIGTERM, consts::SIGHUP, consts::SIGXFSZ];
            #[cfg(not(unix))]
            let signals = [consts::SIGINT, consts::SIGTERM];
            for signal in signals {
                signal_hook::flag::register(signal, interrupted.clone())?;
            }
            // A link is followed, not replaced.
            let path = path.canonicalize().unwrap_or_else(|_| path.into());
            let (file, temporary) = temporary_beside(&path, false)?;
            (Box::new(file), Some((temporary, path)))
        };
        Ok(Self { writer: BufWriter::with_capacity(1 << 18, file), paths, interrupted })
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.flush()?;
        self.paths.as_ref().map_or(Ok(()), |(temporary, path)| fs::rename(temporary, path))
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.interrupted.load(Ordering::Relaxed) {
            true => Err(io::Error::other("interrupted")),
            false => self.writer.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        if let Some((temporary, _)) = &self.paths {
            let _ = fs::remove_file(temporary);
        }
    }
}

/// A new file in the folder of `path`. Nobody else can open a `private` one.
pub fn temporary_beside(path: &Path, private: bool) -> io::Result<(File, PathBuf)> {
    let path = path.with_file_name(format!(".rtpfec-{}", gst::glib::uuid_string_random()));
    let mut options = File::options();
    if private {
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    Ok((options.read(true).write(true).create_new(true).open(&path)?, path))
}

pub fn write_whole(path: &Path, text: &str) -> crate::Result<()> {
    let written = OutputFile::create(path).and_then(|mut file| {
        file.write_all(text.as_bytes())?;
        file.commit()
    });
    Ok(written.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
}
