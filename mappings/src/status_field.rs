//! The one list of the fields of a machine's status that every output publishes.

use packgate_protocols::SignalValue;

use crate::{SignalSample, Status};

/// A field of [`Status`] that is published as a single value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StatusField {
    /// `StateCurrent`, as its number.
    State,
    /// `UnitModeCurrent`, as its number.
    UnitMode,
    /// The value of `WS_Cur_State`.
    WsState,
    /// `EquipmentInterlock.Blocked`.
    Blocked,
    /// `EquipmentInterlock.Starved`.
    Starved,
    /// `CurMachSpeed`, in items a minute.
    CurrentSpeed,
    /// `MachSpeed`, in items a minute.
    SetSpeed,
    /// `MachDesignSpeed`, in items a minute.
    DesignSpeed,
    /// The machine's own processed counter.
    ProcessedCount,
    /// The machine's own defective counter.
    DefectiveCount,
    /// `StopReason.ID`; 0 for none.
    StopReason,
    /// The warning code; 0 for none.
    Warning,
}

impl StatusField {
    /// All of them. The Modbus registers are in this order, so a new field goes at the end.
    pub const ALL: &[Self] = &[
        Self::State,
        Self::UnitMode,
        Self::WsState,
        Self::Blocked,
        Self::Starved,
        Self::CurrentSpeed,
        Self::SetSpeed,
        Self::DesignSpeed,
        Self::ProcessedCount,
        Self::DefectiveCount,
        Self::StopReason,
        Self::Warning,
    ];

    /// Its value, quality and time.
    pub fn read(self, status: &Status) -> SignalSample {
        match self {
            Self::State => status.state.map(|state| SignalValue::Signed(state.code())),
            Self::UnitMode => status.unit_mode.map(|mode| SignalValue::Signed(mode.code())),
            Self::WsState => status.ws_state_code.map(|code| SignalValue::Unsigned(*code)),
            Self::Blocked => status.blocked.map(|blocked| SignalValue::Boolean(*blocked)),
            Self::Starved => status.starved.map(|starved| SignalValue::Boolean(*starved)),
            Self::CurrentSpeed => status.current_speed.map(|speed| SignalValue::Double(*speed)),
            Self::SetSpeed => status.set_speed.map(|speed| SignalValue::Double(*speed)),
            Self::DesignSpeed => status.design_speed.map(|speed| SignalValue::Double(*speed)),
            Self::ProcessedCount => status.processed_count.map(|count| SignalValue::Unsigned(*count)),
            Self::DefectiveCount => status.defective_count.map(|count| SignalValue::Unsigned(*count)),
            Self::StopReason => status.stop_reason.map(|code| SignalValue::Signed64(*code)),
            Self::Warning => status.warning.map(|code| SignalValue::Signed64(*code)),
        }
    }

    /// Like [`Self::read`], in the 32 bits that PackML and Modbus have for it. A speed that a Real cannot hold is bad.
    pub fn read_32_bits(self, status: &Status) -> SignalSample {
        self.read(status).and_then(|value| match *value {
            SignalValue::Double(speed) if (speed as f32).is_finite() => Ok(SignalValue::Real(speed as f32)),
            SignalValue::Double(_) => Err(crate::Bad::Unmapped),
            SignalValue::Signed64(code) => Ok(SignalValue::Signed(code as i32)),
            ref other => Ok(other.clone()),
        })
    }
}
