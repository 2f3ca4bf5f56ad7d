//! A WS machine's connection, which is replaced whenever an exchange has not ended cleanly.

use std::time::{Duration, Instant};

use futures::FutureExt;
use packgate_engine::{Failure, Finding, Pacing, Poller, Timing};
use packgate_protocols::ws::{self, Client, Garbage, Read, Reply, Request};
use tokio::sync::OwnedMutexGuard;

use crate::runtime::{Feed, LinkError};
use crate::sources::common::{HANG_UP_TIME, LateReplies, connect_again, report_pacing, wait_until};

/// After a refused text, a new connection is tried for this long, or for `timeout` if that is longer.
const SHORTEST_RECONNECT: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// WS has no unit ids.
const UNIT: u8 = 0;
pub(super) const EXTRA_BYTES: &str = "extra_bytes";

/// What outlasts a machine's links.
#[derive(Default)]
pub(super) struct Habits {
    pacing: Pacing,
    late_replies: LateReplies,
}

pub(super) struct Connection {
    client: Option<Client>,
    address: String,
    timing: Timing,
    habits: OwnedMutexGuard<Habits>,
    /// A reply has had more bytes behind it, since this was last told.
    had_surplus: bool,
    /// The next connection has to answer before it is used.
    needs_proof: bool,
    /// Connections that had to be replaced, since this was last told.
    replaced: u64,
}

impl Connection {
    pub(super) async fn open(
        address: &str,
        timing: Timing,
        habits: OwnedMutexGuard<Habits>,
    ) -> Result<Self, LinkError> {
        let mut connection = Self {
            client: None,
            address: address.to_owned(),
            timing,
            habits,
            had_surplus: false,
            needs_proof: false,
            replaced: 0,
        };
        connection.adopt(connect(address, timing.timeout).await?);
        Ok(connection)
    }

    fn adopt(&mut self, client: Client) {
        self.client = Some(client);
        self.habits.pacing.connected(&self.timing, Instant::now());
    }

    fn ready_at(&self) -> Option<Instant> {
        self.habits.pacing.ready_at(UNIT, &self.timing)
    }

    /// How many more requests the connection takes.
    pub(super) fn room(&self) -> usize {
        self.habits.pacing.room()
    }

    /// Whether a request can leave now.
    pub(super) fn is_ready(&self, now: Instant) -> bool {
        self.client.is_some() && self.room() > 0 && self.ready_at() <= Some(now)
    }

    /// Waits until a request can leave at once. With `is_patient`, a refused connection is tried again for a moment.
    pub(super) async fn prepare(&mut self, is_patient: bool) -> Result<(), LinkError> {
        if std::mem::take(&mut self.needs_proof) {
            self.prove().await?;
        }
        wait_until(self.ready_at()).await;
        if let Some(client) = &mut self.client {
            if self.habits.pacing.room() == 0 {
                let _ = tokio::time::timeout(HANG_UP_TIME, client.lost()).await;
                self.client = None;
            } else if is_patient && let Some(error) = client.lost().now_or_never() {
                self.give_up(&error.into());
            }
        }
        if self.client.is_none() {
            let open = || connect(&self.address, self.timing.timeout);
            let client = if is_patient { connect_again(&self.timing, open).await? } else { open().await? };
            self.adopt(client);
            wait_until(self.ready_at()).await;
        }
        Ok(())
    }

    /// A PLC that takes one connection only may need a moment to notice that the old one has closed. Until then it refuses
    /// the new one, or takes it and hangs up; so only one that answers will do for the write that may come next.
    async fn prove(&mut self) -> Result<(), LinkError> {
        let give_up = Instant::now() + self.timing.timeout.max(SHORTEST_RECONNECT);
        loop {
            let attempt = async {
                self.adopt(connect(&self.address, self.timing.timeout).await?);
                wait_until(self.ready_at()).await;
                self.exchange(&[], &mut Vec::new()).await
            };
            match attempt.await {
                Err(_) if Instant::now() < give_up => {
                    self.client = None;
                    tokio::time::sleep(RECONNECT_PAUSE).await;
                }
                proven => return proven,
            }
        }
    }

    /// Waits between requests until the machine ends the connection. Returns whether that is its way. Cancel-safe.
    pub(super) async fn ended(&mut self) -> bool {
        let Some(client) = &mut self.client else { return std::future::pending().await };
        let error = client.lost().await.into();
        let was_spent = self.room() == 0;
        if was_spent {
            self.client = None;
        } else {
            self.give_up(&error);
        }
        was_spent
    }

    /// Drops the client. Returns whether the machine may simply have hung up after its last reply.
    pub(super) fn give_up(&mut self, error: &LinkError) -> bool {
        self.client = None;
        self.replaced += 1;
        if error.failure == Failure::Timeout {
            self.habits.pacing.missed();
            self.habits.pacing.timed_out(UNIT, &self.timing);
        }
        error.failure == Failure::Closed && self.habits.pacing.closed()
    }

    /// Sends `reads` together, or a NOOP if there are none. After an error, `replies` holds those that came before it.
    pub(super) async fn read(
        &mut self,
        reads: &[Read],
        limit: Option<Duration>,
        replies: &mut Vec<Reply>,
    ) -> Result<(), LinkError> {
        let mut has_tried = false;
        loop {
            replies.clear();
            let sent = Instant::now();
            let result = match limit {
                None => self.exchange(reads, replies).await,
                Some(limit) => {
                    let limited = tokio::time::timeout(limit, self.exchange(reads, replies)).await;
                    limited.unwrap_or_else(|_| Err(ws::Error::Timeout(limit).into()))
                }
            };
            let Err(error) = result else { return Ok(()) };
            // The reply to the first request of a batch is the only one whose time is known.
            if let Some(client) = self.client.take_if(|_| error.failure == Failure::Timeout && replies.is_empty()) {
                let request = reads.first().map_or(Request::Noop, |read| Request::Read(*read));
                let is_reply = move |input: &mut _| matches!(Reply::decode(input, &request), Ok(Some(_)));
                self.habits.late_replies.listen(client.into_stream(), (UNIT, sent), &self.timing, is_reply);
            }
            if !self.give_up(&error) || !replies.is_empty() || std::mem::replace(&mut has_tried, true) {
                return Err(error);
            }
            self.prepare(true).await?;
        }
    }

    async fn exchange(&mut self, reads: &[Read], replies: &mut Vec<Reply>) -> Result<(), LinkError> {
        self.habits.pacing.sent(UNIT, Instant::now());
        let client = self.client()?;
        let result = if reads.is_empty() {
            client
                .noop()
                .await
                .or_else(|error| if matches!(error, ws::Error::Refused(_)) { Ok(()) } else { Err(error) })
        } else {
            client.read_batch(reads, |_, reply| replies.push(reply)).await
        };
        self.had_surplus |= matches!(result, Err(ws::Error::Garbage(Garbage::Surplus)));
        result?;
        self.habits.pacing.replied(UNIT, reads.len().max(1), &self.timing, Instant::now());
        Ok(())
    }

    /// A NOOP on the connection of the last reply, which finds out if that reply was longer than it said.
    pub(super) async fn noop_in_step(&mut self) -> Result<(), LinkError> {
        if self.room() == 0 {
            return Ok(());
        }
        wait_until(self.ready_at()).await;
        self.read(&[], None, &mut Vec::new()).await
    }

    /// Reads one thing, once the connection is ready for it.
    pub(super) async fn read_one(&mut self, read: Read) -> Result<Reply, LinkError> {
        let mut replies = Vec::new();
        self.prepare(true).await?;
        self.read(&[read], None, &mut replies).await?;
        Ok(replies.remove(0))
    }

    pub(super) fn client(&mut self) -> Result<&mut Client, LinkError> {
        self.client.as_mut().ok_or_else(|| LinkError::new(Failure::Closed, "the connection was closed"))
    }

    /// Call it when a write has been answered.
    pub(super) fn written(&mut self) {
        self.habits.pacing.replied(UNIT, 1, &self.timing, Instant::now());
        // A machine that has refused a string unread answers its text too, so the connection is out of step.
        self.needs_proof = self.client.take_if(|client| !client.is_usable()).is_some();
    }

    /// Hands on what has happened to the connection.
    pub(super) fn tell(&mut self, feed: &mut Feed, poller: &mut Poller) {
        feed.stats.connections += std::mem::take(&mut self.replaced);
        let Habits { pacing, late_replies } = &mut *self.habits;
        late_replies.tell(pacing);
        report_pacing(pacing, UNIT, feed);
        poller.allow_for(pacing, UNIT);
        // On a machine that answers other reads, it is the fault of one tag.
        if std::mem::take(&mut self.had_surplus) && !poller.has_replied() {
            let evidence = "the machine answers in WS, but sends more bytes behind its reply, such as a line end or the \
                            reply again, so the reply cannot be trusted";
            let fix = "no key mends this; have the machine's program, or a converter in between, send the reply alone";
            feed.report(Finding::new(EXTRA_BYTES, None, evidence, fix));
        }
    }
}

async fn connect(address: &str, timeout: Duration) -> Result<Client, LinkError> {
    Client::connect(address, timeout).await.map_err(|error| LinkError::connect(address, error))
}
