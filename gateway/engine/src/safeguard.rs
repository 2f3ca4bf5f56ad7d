//! Names each precaution of the gate, so that a test can take it out and see the explorer notice.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Safeguard {
    /// No lesser command is accepted while a Stop or Abort is under way.
    RefuseWhileStopping,
    /// Lesser commands that are waiting end when a Stop or Abort is accepted.
    CancelOvertaken,
    /// A command that was asked before a Stop or Abort is not accepted after it.
    RefuseOlder,
    /// A command stands for a scan before anything else is written in its place.
    LetCommandsStand,
    /// A pulse that a command has replaced is no longer taken back.
    ForgetReplacedPulses,
    /// The pulse of a Stop or Abort outlasts all others.
    EndStopLast,
    /// A register is written back with the bits that the gateway has just set, whatever a late read shows.
    KeepOwnBits,
    CheckRightsAgain,
    /// Nothing but a Stop or Abort is sent while a reload is being read.
    HoldDuringReload,
    CheckStateAgain,
    CheckAge,
    /// A pulsed tag is read, and put to rest if need be, before its next pulse.
    LookBeforePulse,
    /// A pulsed tag stays at rest for a scan before its next pulse.
    RestBetweenPulses,
    /// A machine that refuses that read, or that rest, is asked again.
    TryAgainForEdge,
    /// Pulses that an earlier run may have left standing are looked for.
    FindLeftovers,
    /// The source's check of a text, which is outside the engine.
    #[cfg(test)]
    CheckText,
    /// A machine that only waits for the wire is not lost.
    StayUpWhileWaiting,
    /// A job that was cut short does not claim that nothing was sent.
    AdmitPartialWrites,
}

impl Safeguard {
    #[cfg(not(test))]
    pub(crate) const fn applies(self) -> bool {
        true
    }

    #[cfg(test)]
    pub(crate) fn applies(self) -> bool {
        TAKEN_OUT.get() != Some(self)
    }
}

#[cfg(test)]
thread_local! {
    pub(crate) static TAKEN_OUT: std::cell::Cell<Option<Safeguard>> = const { std::cell::Cell::new(None) };
}
