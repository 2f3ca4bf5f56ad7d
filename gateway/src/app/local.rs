//! The socket through which `write` and `doctor` reach a running gateway, which may hold a PLC's only connection.
//!
//! A connection carries one request and one reply, each a line of JSON. Only the gateway's own user and root
//! can use it.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail};
use packgate_engine::{Action, Caller, Given, Outcome, Spec, Target, Verdict};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio_util::sync::CancellationToken;

use crate::runtime::{Config, Plant, Requester, control, device_of, source_of};
use crate::{diagnostics, outputs};

/// A socket's path has to fit in about this many bytes.
const LONGEST_PATH: usize = 100;
const LONGEST_REQUEST: u64 = 64 * 1024;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// Answered with a [`Verdict`].
    Write(Write),
    /// Answered with a [`diagnostics::Report`].
    Diagnose,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Write {
    pub machine: String,
    pub tag: String,
    pub value: String,
    /// As it was when the user was asked.
    pub destination: Destination,
}

/// Where a write to a tag lands, and how its value is meant.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Destination {
    device: String,
    details: String,
}

impl Destination {
    pub(super) fn of(spec: &Spec, tag: usize) -> Self {
        let point = spec.point(tag);
        let target = Target::Point(tag);
        let details = (spec.place(target), source_of(spec).encoding(target), point.data_type, &point.unit);
        Self { device: device_of(spec), details: format!("{details:?}") }
    }
}

fn path(config: &Config) -> PathBuf {
    let canonical = |path: &std::path::Path| path.canonicalize().ok();
    let in_data_dir = config.data_dir.as_deref().and_then(canonical).map(|folder| folder.join("control.sock"));
    in_data_dir.filter(|path| path.as_os_str().len() <= LONGEST_PATH).unwrap_or_else(|| {
        let digest = Sha256::digest(canonical(&config.path).unwrap_or_default().as_os_str().as_bytes());
        PathBuf::from(format!("/tmp/packgate-{:.16x}.sock", digest))
    })
}

/// Removes the socket's file when the gateway stops.
struct Bound(PathBuf);

impl Drop for Bound {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Without the socket only two commands are affected, so failing to make it does not stop the gateway.
pub(super) fn serve(context: &outputs::Context) {
    let path = path(&context.plant.config());
    let bind = || {
        if std::os::unix::net::UnixStream::connect(&path).is_err() {
            let _ = fs::remove_file(&path);
        }
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        std::io::Result::Ok((listener, fs::metadata(&path)?.uid()))
    };
    let (listener, owner) = match bind() {
        Ok(bound) => bound,
        Err(error) => {
            return tracing::warn!(%error, "`write` and `doctor` cannot reach this gateway: no socket at {}", path.display());
        }
    };
    let plant = context.plant.clone();
    let bound = Bound(path);
    context.spawn(async move {
        let _bound = bound;
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(250)).await;
                continue;
            };
            if let Some(uid) = stream.peer_cred().map(|peer| peer.uid()).ok().filter(|uid| [0, owner].contains(uid)) {
                tokio::spawn(tokio::time::timeout(ANSWER_TIMEOUT, answer(stream, plant.clone(), uid)));
            }
        }
    });
}

async fn answer(mut stream: UnixStream, plant: Arc<Plant>, uid: u32) -> anyhow::Result<()> {
    let mut line = String::new();
    BufReader::new((&mut stream).take(LONGEST_REQUEST)).read_line(&mut line).await?;
    let mut reply = match serde_json::from_str(&line)? {
        Request::Write(asked) => serde_json::to_string(&write(&plant, asked, format!("uid {uid}")).await)?,
        Request::Diagnose => serde_json::to_string(&diagnostics::report(&plant))?,
    };
    reply.push('\n');
    let close = CancellationToken::new();
    let share = plant.unread.share(close.clone());
    share.resize(reply.len());
    Ok(close.run_until_cancelled(stream.write_all(reply.as_bytes())).await.context("the reply was left unread")??)
}

/// Writes a tag for somebody who may run the gateway, and so counts as an operator.
pub(super) async fn write(plant: &Plant, asked: Write, user: String) -> Verdict {
    let machines = plant.machines();
    let found = machines.get(&asked.machine).and_then(|machine| Some((machine, machine.spec.index.name(&asked.tag)?)));
    let Some((machine, tag)) = found else {
        return Verdict::new(
            Outcome::NotSupported,
            "the running gateway does not know this machine and tag; reload it",
        );
    };
    let caller = Caller { via: "command line", user: Some(user), origin: "this computer".to_owned() };
    let requester = Requester::by_login(caller, Instant::now(), |_| true);
    let action = Action::Write { tag, value: Given::Typed(asked.value) };
    let running = Destination::of(&machine.spec, tag);
    if running != asked.destination {
        let difference = match running.device == asked.destination.device {
            true => "with another address, type, scale or unit".to_owned(),
            false => format!("at {}", running.device),
        };
        let reason = format!("the gateway has this tag {difference}, so nothing was sent; reload it, and try again");
        let verdict = Verdict::new(Outcome::NotAllowed, reason);
        return control::refuse(plant, machine, requester, action.describe(&machine.spec), verdict);
    }
    control::submit(plant, machine, requester, action).finished().await
}

/// Asks the gateway that runs this configuration. `None` if none is running.
pub(super) async fn ask<T: DeserializeOwned>(config: &Config, request: &Request) -> anyhow::Result<Option<T>> {
    let path = path(config);
    let mut stream = match UnixStream::connect(&path).await {
        Ok(stream) => stream,
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => return Ok(None),
        Err(error) => {
            bail!("cannot reach the running gateway at {}: {error}; run this as its user or as root", path.display())
        }
    };
    let exchange = async {
        stream.write_all((serde_json::to_string(request)? + "\n").as_bytes()).await?;
        let mut line = String::new();
        BufReader::new(stream).read_line(&mut line).await?;
        anyhow::Ok(serde_json::from_str(&line)?)
    };
    let reply = tokio::time::timeout(ANSWER_TIMEOUT, exchange).await.map_err(anyhow::Error::from).flatten();
    reply.map(Some).context("the running gateway did not answer, so the outcome is unknown")
}
