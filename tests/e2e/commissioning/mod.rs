//! End-to-end tests: commissioning.
