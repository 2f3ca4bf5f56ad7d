//! End-to-end tests: opcua.
