//! A capture that can be read more than once, even if it comes from a pipe.

mod batch;
mod output;
mod parse;

use std::fs::{File, Metadata};
use std::io::{self, IsTerminal, Read, Seek};
use std::path::Path;

pub use output::{OutputFile, write_whole};
pub use parse::{Datagram, Route, Summary};

use crate::{Result, terminal};

pub struct Capture {
    /// For messages.
    pub name: String,
    file: File,
    /// When it was opened. Every reading stops there, though a capture may still be running.
    length: u64,
}

impl Capture {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let piped = path == Path::new("-");
        if piped && io::stdin().is_terminal() {
            return Err("standard input is a terminal; pipe a capture in, or name a file".into());
        }
        let name = if piped { "standard input".into() } else { path.display().to_string() };
        let open = || {
            let file = match piped {
                true => spool(io::stdin().lock())?,
                false if path.metadata()?.is_file() => File::open(path)?,
                false => spool(File::open(path)?)?,
            };
            Ok((file.metadata()?.len(), file))
        };
        let (length, file) =
            open().map_err(|error: io::Error| format!("cannot read {name}: {error}"))?;
        Ok(Self { name, file, length })
    }

    /// Shows each UDP datagram to `visit`, with a progress bar.
    pub fn read(
        &self,
        title: &str,
        mut visit: impl FnMut(Datagram) -> Result<()>,
    ) -> Result<Summary> {
        (&self.file).rewind()?;
        let bar = terminal::progress(title, self.length);
        let mut reader = parse::Reader::new(bar.wrap_read((&self.file).take(self.length)))
            .map_err(|fault| format!("{} {fault}", self.name))?;
        // The packets beyond one that batches have had in them.
        let mut more = 0;
        while let Some(mut datagram) = reader.next() {
            datagram.number += more;
            let Some(length) = batch::packet_length(&datagram.bytes) else {
                visit(datagram)?;
                continue;
            };
            let batch = std::mem::take(&mut datagram.bytes);
            for (number, packet) in (datagram.number..).zip(batch.chunks(length)) {
                visit(Datagram { number, bytes: packet.to_vec(), ..datagram })?;
            }
            more += batch.len().div_ceil(length) as u64 - 1;
        }
        Ok(reader.summary())
    }
}

/// Copies what cannot be rewound into a file that has no name.
fn spool(mut input: impl Read) -> io::Result<File> {
    let (mut file, path) = output::temporary_beside(&std::env::temp_dir().join("rtpfec"), true)?;
    std::fs::remove_file(path)?;
    io::copy(&mut input, &mut file)?;
    Ok(file)
}

/// Refuses an `output` that is the capture `input`, under whichever name.
pub fn protect(input: &Path, output: &Path) -> Result<()> {
    let input = if input == Path::new("-") { Path::new("/dev/stdin") } else { input };
    let identity = |path: &Path| identity(path, &path.metadata().ok().filter(Metadata::is_file)?);
    match identity(output) {
        Some(file) if identity(input).as_ref() == Some(&file) => {
            Err(format!("{} is the capture itself; name another file", output.display()).into())
        }
        _ => Ok(()),
    }
}

#[cfg(unix)]
fn identity(_: &Path, metadata: &Metadata) -> Option<(u64, u64)> {
    use std::os::unix::fs::MetadataExt;
    Some((metadata.dev(), metadata.ino()))
}

#[cfg(not(unix))]
fn identity(path: &Path, _: &Metadata) -> Option<std::path::PathBuf> {
    path.canonicalize().ok()
}
