#![no_main]

//! Datagrams from two addresses at a receiver's gate, and what they make of a sender's announcer.

use arbitrary::{Result, Unstructured};
use gstrtpfec::link::protocol::clock::{MILLISECOND, Shift};
use gstrtpfec::link::protocol::keys::{Sealer, Secret, Way};
use gstrtpfec::link::protocol::message::{Announcement, CapsId, Message};
use gstrtpfec::link::protocol::{Admitted, Announcer, Gate, Path};

/// An announcement that parses, since few random bytes would.
fn announcement(input: &mut Unstructured) -> Result<Vec<u8>> {
    let caps: &[u8] = input.arbitrary()?;
    let mut announcement = Announcement {
        session: input.int_in_range(0..=2)?,
        sent: input.arbitrary::<i64>()? >> 4,
        lag: input.arbitrary::<i64>()? >> 4,
        repair_pt: 125,
        ssrc: input.arbitrary::<u8>()?.into(),
        ended: input.arbitrary()?,
        caps: CapsId::of(caps),
        piece: Some((0, caps.to_vec())),
        ..Announcement::default()
    };
    let anchor = &mut announcement.anchor;
    (anchor.time, anchor.clock_rate) = (input.arbitrary::<i64>()? >> 4, input.arbitrary()?);
    Ok(announcement.to_bytes())
}

fn run(input: &mut Unstructured) -> Result<()> {
    let secret = input.arbitrary::<bool>()?.then_some(Secret([1; 32]));
    let mut sealer = Sealer::new(secret.as_ref(), Way::Forth);
    let (mut gate, mut announcer) = (Gate::new(secret.clone(), 200), Announcer::new(0));
    let (mut now, mut credit, mut shift) = (0, 0usize, None::<Shift>);
    while !input.is_empty() {
        now += input.int_in_range(0..=700)? * MILLISECOND;
        let path =
            Path { remote: ([127, 0, 0, 1], input.int_in_range(1..=2)?).into(), local: None };
        let mut datagram =
            if input.arbitrary()? { announcement(input)? } else { input.arbitrary()? };
        if let Ok(Message::Reply(reply)) = Message::parse(&datagram) {
            announcer.handle_reply(&reply, now);
        }
        let is_authentic = input.arbitrary()? && sealer.seal(&mut datagram);
        let mut out = Vec::new();
        gate.admit(&datagram, path, now, &mut out);
        credit += datagram.len();
        for item in out {
            assert!(is_authentic || secret.is_none() || matches!(item, Admitted::Dropped(_)));
            match item {
                Admitted::Reply(reply) => {
                    let sent = gate.answer(reply).map_or(0, |answer| answer.1.len());
                    credit = credit.checked_sub(sent).expect("no more goes back than has come");
                }
                Admitted::Stream(stream, _) => {
                    let shift = shift.get_or_insert(Shift::new(stream.sent, stream.lag, now));
                    shift.note(stream.sent, stream.lag, now);
                    stream.place(input.arbitrary()?, shift.get(now), now, 0);
                }
                _ => {}
            }
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});
