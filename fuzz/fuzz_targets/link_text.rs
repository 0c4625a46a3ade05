#![no_main]

use gstrtpfec::link::caps;
use gstrtpfec::link::uri::{self, Uri};

libfuzzer_sys::fuzz_target!(
    init: {
        gst::init().unwrap();
        gst::glib::log_set_always_fatal(gst::glib::LogLevels::LEVEL_CRITICAL | gst::glib::LogLevels::LEVEL_WARNING);
    },
    |text: &str| {
        if let Some(read) = caps::read(text.as_bytes(), 1) {
            assert_eq!(caps::read(&caps::write(&read), 1).map(|again| caps::write(&again)), Some(caps::write(&read)));
        }
        if let Ok(Uri { host: Some(host), .. }) = Uri::parse(&format!("rtpfec://{text}")) {
            assert!(Uri::parse(&uri::write(&host, 1, 1)).is_ok_and(|again| again.host == Some(host)));
        }
    }
);
