//! The TCP port of a simulated machine, which a scenario can cut or hand to something else.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use packgate_protocols::net::{self, Listener};
use packgate_protocols::ws;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::line::Kind;
use super::world::{Link, World};
use super::{profile, quirks};
use crate::settings::default_max_connections;

const WEB_PAGE: &[u8] = b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

/// One machine of one line.
#[derive(Debug, Clone)]
pub(super) struct Port {
    pub world: Arc<World>,
    pub kind: Kind,
}

impl Port {
    /// Serves until dropped. The socket stays bound throughout, so that nobody else can take the address.
    pub(super) async fn serve(self, socket: std::net::TcpListener) {
        let mut link = self.world.link(self.kind);
        loop {
            let now = *link.borrow_and_update();
            tokio::select! {
                Err(error) = self.serve_as(now, &socket) => {
                    tracing::warn!(machine = %self.kind, %error, "a simulated machine cannot listen");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                _ = link.changed() => {}
            }
        }
    }

    async fn serve_with_quirks(&self, listener: Listener) -> Infallible {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                net::Connection { stream, place, .. } = listener.accept() => {
                    connections.spawn(quirks::serve(self.clone(), stream).map(|_| drop(place)));
                }
                Some(_) = connections.join_next() => {}
            }
        }
    }

    async fn serve_as(&self, link: Link, socket: &std::net::TcpListener) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        let listener = TcpListener::from_std(socket.try_clone()?)?;
        let is_quirky = link == Link::Serving && self.world.is_quirky(self.kind);
        if link == Link::Serving && !is_quirky && !profile::speaks_ws(self.kind) {
            let connected = |stream, _| async move { Ok(net::tune(&stream).ok().map(|()| (self.clone(), stream))) };
            return tokio_modbus::server::tcp::Server::new(listener).serve(&connected, drop).await;
        }
        let listener = Listener::new(listener, default_max_connections(), Arc::default());
        if is_quirky {
            match self.serve_with_quirks(listener).await {}
        } else if link == Link::Serving {
            match ws::serve(listener, Arc::new(self.clone()), None).await {}
        }
        loop {
            let net::Connection { mut stream, place, .. } = listener.accept().await;
            if link == Link::WebServer {
                tokio::spawn(tokio::time::timeout(Duration::from_secs(10), async move {
                    let _place = place;
                    let _request = stream.read(&mut [0; 4096]).await?;
                    stream.write_all(WEB_PAGE).await
                }));
            }
        }
    }
}
