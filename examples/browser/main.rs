//! Video between webrtcbin and a browser, with FlexFEC in both directions.
//!
//! It serves a page, drops packets for a while with retransmission off, and compares every frame at
//! both ends. `calls.rs` has what an application needs; `audit.rs` is the loss and the comparison.

mod audit;
mod calls;
mod chromium;
#[path = "../common/mod.rs"]
mod common;

use std::time::Duration;

use audit::Audit;
use clap::Parser;
use common::Result;
use gst::prelude::*;
use tiny_http::{Header, Response, Server};

/// Sends video to a browser and receives video from it, with FlexFEC.
#[derive(Parser)]
#[command(name = "browser")]
struct Options {
    /// The port of the page, on 127.0.0.1 (0 = any)
    #[arg(long, default_value_t = 8080)]
    port: u16,
    /// How long to drop packets
    #[arg(long, default_value_t = 10)]
    seconds: u64,
    /// Drop every so many media packets (0 = none)
    #[arg(long, default_value_t = 11)]
    drop_every: u64,
    /// Leave our elements out, to see the difference
    #[arg(long)]
    without_fec: bool,
    /// Open the page in a headless Chromium: `chromium` on PATH, or $CHROMIUM
    #[arg(long)]
    headless: bool,
}

fn main() -> std::process::ExitCode {
    common::exit(run(&Options::parse()))
}

fn run(options: &Options) -> Result<()> {
    gst::init()?;
    gstrtpfec::plugin_register_static()?;
    let server = Server::http(("127.0.0.1", options.port))?;
    let url = format!("http://{}/", server.server_addr());
    println!("Open {url} in Chromium, started with {}", chromium::SEND_FLEXFEC);
    let _browser = options.headless.then(|| chromium::Headless::open(&url)).transpose()?;

    let bin = if options.without_fec { "bin" } else { "rtpfecbin" };
    let (outgoing, incoming) = (calls::Outgoing::new(bin)?, calls::Incoming::new(bin)?);
    let to_browser = Audit::attach(&outgoing.0, "nicesink", options.drop_every);
    let from_browser = Audit::attach(&incoming.0, "nicesrc", options.drop_every);
    let patience =
        Duration::from_secs(if options.headless { options.seconds + 60 } else { 86_400 });
    loop {
        let mut request = server.recv_timeout(patience)?.ok_or("the page has gone quiet")?;
        let (mut body, mut verdict) = (String::new(), None);
        request.as_reader().read_to_string(&mut body)?;
        let reply = match request.url() {
            "/" => include_str!("page.html").into(),
            "/offer" => outgoing.offer()?,
            "/answer" => outgoing.accept(&body).map(|()| String::new())?,
            "/call" => incoming.answer(&body)?,
            "/seconds" => options.seconds.to_string(),
            "/stop-loss" => {
                to_browser.stop_loss();
                from_browser.stop_loss();
                String::new()
            }
            "/stop-video" => {
                outgoing.0.element("valve").set_property("drop", true);
                String::new()
            }
            "/report" => {
                let (received, sent) = body.split_once('\n').ok_or("a malformed report")?;
                let [to, from] =
                    [to_browser.judge_sent(received), from_browser.judge_received(sent)];
                verdict = Some(to.passed() && from.passed());
                format!("to the browser: {to}\nfrom the browser: {from}")
            }
            "/failed" => return Err(format!("the page says: {body}").into()),
            _ => String::new(),
        };
        let html = Header::from_bytes("Content-Type", "text/html").map_err(|()| "a bad header")?;
        request.respond(Response::from_string(&reply).with_header(html))?;
        if let Some(passed) = verdict {
            println!("{reply}");
            return if passed {
                Ok(())
            } else {
                Err("frames that could have been repaired were lost".into())
            };
        }
    }
}
