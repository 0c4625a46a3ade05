//! What the receiver asks of a code: which packets a repair packet sums, and the arithmetic.

use std::ops::Range;

use super::Delivery;
use super::Few;
use super::owner::{Claim, Owners};
use super::stamping::Stamping;
use super::streams::{Position, RunId, Streams};
use crate::codec::Scheme;
use crate::codec::context::{Context, InputPad};
use crate::codec::output::Warning;
use crate::codec::packet::Packet;
use crate::codec::report::Grid;
use crate::codec::rtp::extensions::{ExtensionConfig, ZeroedExtensions};
use crate::codec::rtp::{FixedHeader, Header, PayloadTypes, RecoveryFields};

pub trait Code<P: Packet>: Send {
    type Sum: Sum;

    /// It is asked again after each change of settings.
    fn intake(&self) -> Intake;

    /// Takes new settings. Returns false if the receiver has to start afresh for them.
    fn reconfigure(&mut self, scheme: &Scheme) -> bool;

    /// Whether these settings can read repair packets of the format with this nick.
    fn reads(&self, format: &str) -> bool;

    /// The header fields of a media packet as they go into sums.
    fn head(&self, header: &Header) -> RecoveryFields {
        header.head
    }

    fn read(
        &mut self,
        packet: &P,
        placing: &mut Placing<P>,
    ) -> Result<Content<Self::Sum>, Unusable>;

    /// The part of each packet that a sum speaks of, in the terms of [`Prefix::known`].
    fn stretch(&self, _: &Self::Sum) -> Range<usize> {
        0..usize::MAX
    }

    /// Works out a combination in which every packet but `target` is known.
    fn rebuild(
        &mut self,
        target: Position,
        combination: &Combination<Self::Sum>,
        media: Media<P>,
    ) -> Rebuilt;

    /// Works out the first `length` bytes of a combination in which every packet is known, at their
    /// places in a packet. They are all zero if it adds up. `None` if even the lengths do not.
    fn residue(
        &self,
        combination: &Combination<Self::Sum>,
        length: usize,
        media: Media<P>,
    ) -> Option<Vec<u8>>;

    /// Hears whether sums have added up. Returns the warning for when they have not.
    fn judge(&mut self, adds_up: bool) -> Warning;

    /// For repair that the code keeps and solves by itself: takes note of the packets that have
    /// `arrived`, and returns some that it can rebuild now. It is called until there are none.
    fn solve_alone(
        &mut self,
        _arrived: &[Position],
        _: &mut Streams<P>,
        _: &mut Context<P>,
    ) -> Few<(Position, P)> {
        Few::new()
    }

    /// Drops what it has kept by itself and is too old to help.
    fn expire(&mut self, _: &mut Streams<P>, _: &mut Context<P>) {}
}

/// How a decoder's settings have the receiver take packets.
#[derive(Clone, Default, PartialEq)]
pub struct Intake {
    pub delivery: Delivery,
    /// Repair packets among the media have one of these.
    pub repair_pts: PayloadTypes,
    pub repair_is_rtp: bool,
    pub red_pt: Option<u8>,
    pub extensions: ExtensionConfig,
    /// The media's SSRC, if caps or SDP say it.
    pub media_ssrc: Option<u32>,
}

/// What a repair packet says: that its bytes are a sum of media packets, each times a coefficient.
pub trait Sum: Send {
    /// Visits each packet whose coefficient is not zero.
    fn terms(&self, visit: impl FnMut(Position, u8));

    /// What the log calls its repair packet.
    fn number(&self) -> u16;

    /// The memory that it holds.
    fn bytes(&self) -> usize;

    /// Whether a packet that is rebuilt from it can be verified.
    fn has_check(&self) -> bool {
        false
    }

    /// Whether it is part of a matrix that the window has to span.
    fn is_of_matrix(&self) -> bool {
        false
    }
}

/// What was in a repair packet.
pub enum Content<S> {
    /// None if the code has kept it, or it waits for its media.
    Sums(smallvec::SmallVec<[S; 1]>),
    /// A media packet, sent again.
    Media(Vec<u8>),
}

impl<S> Content<S> {
    pub fn nothing() -> Self {
        Self::Sums(smallvec::SmallVec::new())
    }
}

/// Why a repair packet cannot be used.
pub enum Unusable {
    /// Any link or sender may cause that.
    Harmless(&'static str),
    /// It names numbers that are far from the media's.
    Unrelated,
    Mismatch(Warning),
}

/// Sums with their weights, and the media packets that they come to with their coefficients.
pub struct Combination<'a, S> {
    pub sums: Few<(&'a S, u8)>,
    /// Without the packet that is being rebuilt.
    pub members: &'a [(Position, u8)],
}

impl<S: Sum> Combination<'_, S> {
    pub fn has_check(&self) -> bool {
        self.sums.iter().all(|(sum, _)| sum.has_check())
    }
}

/// The start of a packet. With uneven protection a packet comes back piece by piece.
#[derive(Clone)]
pub struct Prefix {
    pub head: RecoveryFields,
    /// The fixed header, then the body as far as it is known.
    pub bytes: Vec<u8>,
}

impl Prefix {
    /// How much of the packet is known. It is 0 for a packet that has no prefix.
    pub fn known(&self) -> usize {
        self.bytes.len()
    }
}

pub enum Rebuilt {
    Whole(Vec<u8>, Verified),
    Start(Prefix),
    /// The code has learnt that its sums speak of other stretches than it thought.
    Again,
    /// It is no packet, or has failed its check.
    Wrong,
    /// A packet that it needs is no longer kept.
    Expired,
}

/// How much of a rebuilt packet a check has shown to be right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verified {
    Nothing,
    /// All but the values of its header extensions.
    Body,
    All,
}

/// All that is known of the media.
pub struct Media<'a, P> {
    pub streams: &'a Streams<P>,
    pub(super) prefixes: Option<&'a foldhash::HashMap<Position, Prefix>>,
    /// Beliefs that are being tried in place of these runs' own.
    pub(super) trial: (&'a [RunId], &'a [Stamping]),
}

impl<P> Copy for Media<'_, P> {}

impl<P> Clone for Media<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'a, P: Packet> Media<'a, P> {
    pub fn new(streams: &'a Streams<P>) -> Self {
        Self { streams, prefixes: None, trial: (&[], &[]) }
    }

    /// What has come back of a packet that is missing.
    pub fn prefix(self, position: Position) -> Option<&'a Prefix> {
        self.prefixes?.get(&position)
    }

    /// The header extensions that went into a run's sums as zero, if any.
    pub fn zeroed(self, run: RunId) -> Option<&'a ZeroedExtensions> {
        let (runs, beliefs) = self.trial;
        let tried = runs.iter().position(|&other| other == run).map(|at| &beliefs[at]);
        let zeroed = &tried.or_else(|| Some(&self.streams.run(run)?.stamping))?.zeroed;
        (!zeroed.is_empty()).then_some(zeroed)
    }
}

/// The means to find the packets that a repair packet names.
pub struct Placing<'a, P> {
    pub streams: &'a mut Streams<P>,
    pub cx: &'a mut Context<P>,
    pub pad: InputPad,
    /// The repair packet's own, if it is RTP.
    pub header: Option<FixedHeader>,
    pub(super) owners: &'a mut Owners<P>,
}

impl<P: Packet> Placing<'_, P> {
    /// The SSRC of the media of a repair packet that does not name it. Without one, the packet has
    /// been counted as discarded, or waits for its media.
    pub fn owner(&mut self, packet: &P, claim: Claim) -> Option<u32> {
        self.owners.find(packet, (self.pad, self.header), claim, self.streams, self.cx)
    }

    /// The position of the first of `span` numbers that the repair packet covers. `checked` is
    /// [`Sum::has_check`].
    pub fn place(
        &mut self,
        ssrc: u32,
        (base, span): (u16, usize),
        checked: bool,
    ) -> Result<Position, Unusable> {
        let timestamp = self.header.map(|header| header.timestamp);
        self.streams.place_repair(ssrc, (base, span), (timestamp, checked), self.cx)
    }

    /// Counts the repair packet for a stream's report.
    pub fn describe(&mut self, ssrc: u32, format: &'static str, line: Option<Grid>) {
        self.streams.describe(ssrc, format, line);
    }
}
