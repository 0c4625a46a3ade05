//! Starts a headless Chromium that talks to nothing but the page.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::common::Result;

/// Chromium receives FlexFEC as it is, but sends it only with this.
pub const SEND_FLEXFEC: &str =
    "--force-fieldtrials=WebRTC-FlexFEC-03-Advertised/Enabled/WebRTC-FlexFEC-03/Enabled/";

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server \
    --disable-background-networking --disable-component-update --disable-sync \
    --disable-features=WebRtcHideLocalIpsWithMdns --autoplay-policy=no-user-gesture-required";

pub struct Headless {
    process: Child,
    profile: PathBuf,
}

impl Headless {
    pub fn open(url: &str) -> Result<Self> {
        let program = std::env::var("CHROMIUM").unwrap_or("chromium".into());
        let profile = std::env::temp_dir().join(format!("rtpfec-chromium-{}", std::process::id()));
        let mut command = Command::new(&program);
        command
            .args(FLAGS.split(' '))
            .arg(SEND_FLEXFEC)
            .arg(format!("--user-data-dir={}", profile.display()));
        // It refuses to start as root with its sandbox on.
        if Command::new("id").arg("-u").output().is_ok_and(|id| id.stdout == b"0\n") {
            command.arg("--no-sandbox");
        }
        let process = command.arg(url).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        Ok(Self {
            process: process.map_err(|error| format!("cannot start {program}: {error}"))?,
            profile,
        })
    }
}

impl Drop for Headless {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
        let _ = std::fs::remove_dir_all(&self.profile);
    }
}
