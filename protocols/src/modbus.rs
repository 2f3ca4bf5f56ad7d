//! Screening of Modbus TCP frames before a decoder sees them.
