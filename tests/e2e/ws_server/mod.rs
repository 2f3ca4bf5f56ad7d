//! End-to-end tests: ws_server.
