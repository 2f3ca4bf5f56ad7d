//! The ways in which a request fails, sorted by what can be done about each.

use std::fmt;
use std::time::Duration;

use opcua::types::StatusCode;
use packgate_engine::Failure;

use crate::runtime::LinkError;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Fault {
    /// No reply came within this time.
    Silent(Duration),
    /// The same request may work in a moment.
    Busy(StatusCode),
    /// A request for fewer nodes may work.
    TooLarge(StatusCode),
    Refused(StatusCode),
    /// The connection or the session is gone.
    Ended(StatusCode),
    /// The reply does not fit the request.
    Garbage(String),
}

impl Fault {
    /// What a bad status from the server means.
    pub(super) fn of(status: StatusCode) -> Self {
        match status {
            StatusCode::BadServerTooBusy
            | StatusCode::BadTcpServerTooBusy
            | StatusCode::BadResourceUnavailable
            | StatusCode::BadTcpNotEnoughResources
            | StatusCode::BadOutOfMemory
            | StatusCode::BadTooManyPublishRequests
            | StatusCode::BadRequestTimeout
            | StatusCode::BadTimeout => Self::Busy(status),
            StatusCode::BadTooManyOperations
            | StatusCode::BadRequestTooLarge
            | StatusCode::BadResponseTooLarge
            | StatusCode::BadTcpMessageTooLarge
            | StatusCode::BadEncodingLimitsExceeded => Self::TooLarge(status),
            StatusCode::BadSessionClosed
            | StatusCode::BadSessionIdInvalid
            | StatusCode::BadSessionNotActivated
            | StatusCode::BadSecureChannelClosed
            | StatusCode::BadSecureChannelIdInvalid
            | StatusCode::BadConnectionClosed
            | StatusCode::BadNotConnected
            | StatusCode::BadServerHalted
            | StatusCode::BadShutdown => Self::Ended(status),
            _ => Self::Refused(status),
        }
    }

    pub(super) fn other_service() -> Self {
        Self::Garbage("the reply is that of another service".to_owned())
    }

    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::Silent(_) => StatusCode::BadTimeout,
            Self::Busy(status) | Self::TooLarge(status) | Self::Refused(status) | Self::Ended(status) => *status,
            Self::Garbage(_) => StatusCode::BadUnknownResponse,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent(timeout) => write!(f, "no reply within {timeout:?}"),
            Self::Ended(status) => write!(f, "the session ended with {status}"),
            Self::Garbage(what) => f.write_str(what),
            Self::Busy(status) | Self::TooLarge(status) | Self::Refused(status) => {
                write!(f, "the server answered {status}")
            }
        }
    }
}

impl From<Fault> for LinkError {
    fn from(fault: Fault) -> Self {
        let failure = match fault {
            Fault::Silent(_) => Failure::Timeout,
            Fault::Garbage(_) => Failure::Garbage,
            _ => Failure::Closed,
        };
        Self::new(failure, fault)
    }
}

/// Results are matched to requests by position alone, so a wrong number of them makes all of them worthless.
pub(super) fn one_each<T>(results: Option<Vec<T>>, asked: usize) -> Result<Vec<T>, Fault> {
    let results = results.unwrap_or_default();
    if results.len() != asked {
        return Err(Fault::Garbage(format!("{} results came for {asked} requests", results.len())));
    }
    Ok(results)
}

/// How long a server is left alone after it was busy this many times in a row.
pub(super) fn busy_pause(timeout: Duration, times: u32) -> Duration {
    let first = timeout.min(Duration::from_secs(1)) / 5;
    first * [1, 3, 5][times.clamp(1, 3) as usize - 1]
}
