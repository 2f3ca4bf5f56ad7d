//! What a session keeps of the replies that it has not had whole (OPC 10000-4, 7.9).

use std::collections::VecDeque;
use std::sync::Arc;

use opcua::types::{ByteString, StatusCode};

use super::browse::Browsing;
use super::history::Cursor;
use crate::outputs::opcua::budget::{Account, Charge};
use crate::outputs::opcua::limits;

/// More than a point takes, apart from a filter.
const COST: usize = 1024;

#[derive(Default)]
pub(crate) struct Continuations {
    pub(super) browse: Points<Browsing>,
    pub(super) history: Points<Cursor>,
}

/// The oldest first. No request can make more than fit, so only those of earlier requests give way.
pub(super) struct Points<T>(VecDeque<([u8; 8], T, Charge)>);

impl<T> Default for Points<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Points<T> {
    /// `held` is the memory that `rest` has outside itself.
    pub(super) fn keep(&mut self, rest: T, held: usize, account: &Arc<Account>) -> Result<ByteString, StatusCode> {
        if self.0.len() >= limits::CONTINUATION_POINTS {
            self.0.pop_front();
        }
        let mut charge = account.charge();
        if !charge.try_add(COST + held) {
            return Err(StatusCode::BadNoContinuationPoints);
        }
        let name = fastrand::u64(..).to_le_bytes();
        self.0.push_back((name, rest, charge));
        Ok(ByteString::from(&name))
    }

    pub(super) fn take(&mut self, point: &ByteString) -> Result<T, StatusCode> {
        let place = self.0.iter().position(|(name, ..)| name == point.as_ref());
        let (_, rest, _) =
            place.and_then(|place| self.0.remove(place)).ok_or(StatusCode::BadContinuationPointInvalid)?;
        Ok(rest)
    }
}
