//! End-to-end tests: modbus.
