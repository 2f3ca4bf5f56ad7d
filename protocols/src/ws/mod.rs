//! The WS wire protocol: frames, a client and a server.
