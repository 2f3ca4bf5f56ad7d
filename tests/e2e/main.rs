//! End-to-end tests of the built binary, on loopback. One test binary keeps the build short.

mod architecture;
mod commissioning;
mod core;
mod gate;
mod history;
mod http;
mod modbus;
mod opcua;
mod simulator;
mod support;
mod ws_server;
