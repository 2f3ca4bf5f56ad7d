//! Asks a WS machine, number by number, which tags it has. Only reads are sent.

use std::time::Duration;

use anyhow::{Context, bail};
use packgate_protocols::description::{DataPoint, standard};
use packgate_protocols::ws::{self, Client, Read, Reply, Status};
use packgate_protocols::{Access, DataType, TagNumber, Value};
use tokio::time::Instant;

use crate::diagnostics::bits;

/// How often a request is tried that the machine is too busy for, or a connection that it refuses.
const ATTEMPTS: u32 = 5;
const PAUSE: Duration = Duration::from_millis(200);
/// Vendors reuse the standard numbers below this one, also for strings.
const FIRST_FIXED_NUMBER: TagNumber = TagNumber(100);
/// How often asking for the string behind a 0 may cost the connection before that is given up.
const ZERO_CHECK_LOSSES: u32 = 3;

/// Connects, and makes sure that it is WS that answers.
pub(crate) async fn connect(address: &str, timeout: Duration) -> anyhow::Result<Client> {
    let mut client = Client::connect(address, timeout).await.with_context(|| format!("cannot connect to {address}"))?;
    match client.noop().await {
        Ok(()) | Err(ws::Error::Refused(_)) => Ok(client),
        Err(ws::Error::Garbage(garbage)) => bail!("{address} answers, but it is not WS: {garbage}"),
        Err(error) => bail!(
            "{address} accepts a connection but gives no WS answer ({error}): it is not WS, \
             or another client holds the machine's only connection"
        ),
    }
}

/// What a machine says about one number.
pub(crate) enum Answer {
    /// It has this data point, with this value now.
    Found(Box<DataPoint>, Value),
    Refused(Status),
    /// It fell silent or hung up.
    Nothing,
}

pub(crate) struct Survey {
    address: String,
    timeout: Duration,
    client: Option<Client>,
    period: Duration,
    /// When the next request may be sent.
    due: Instant,
    /// `READ_STRING` is optional, and is not sent again once it has upset the machine.
    strings: bool,
    /// How often asking for the string behind a 0 has cost the connection.
    zero_check_losses: u32,
}

impl Survey {
    /// Sends at most one request in each `period`.
    pub(crate) async fn start(
        address: &str,
        timeout: Duration,
        period: Duration,
        strings: bool,
    ) -> anyhow::Result<Self> {
        let client = Some(connect(address, timeout).await?);

        Ok(Self {
            address: address.to_owned(),
            timeout,
            client,
            period,
            due: Instant::now(),
            strings,
            zero_check_losses: 0,
        })
    }

    /// Fails only when the machine is lost for good.
    pub(crate) async fn ask(&mut self, number: TagNumber) -> anyhow::Result<Answer> {
        let standard = standard::by_number(number);
        let mut reads = [Read::Value(number), Read::Text(number)];
        if standard.is_some_and(|point| point.data_type == DataType::String16) {
            reads.reverse();
        }
        let mut refusal = Status::ImplausibleArgument;
        for read in reads {
            let is_string = read == Read::Text(number);
            if is_string && !self.strings {
                continue;
            }
            match self.request(read).await? {
                Some(Reply::Value(bits)) => {
                    let may_be_string = standard.is_none() || number < FIRST_FIXED_NUMBER;
                    if bits == 0
                        && may_be_string
                        && read == reads[0]
                        && let Some(text) = self.text_behind_zero(number).await?
                    {
                        return Ok(found(number, DataType::String16, Value::text(text)));
                    }
                    let data_type = bits::guess(number, bits, standard.map(|point| point.data_type));
                    let value = Value::from_bits(data_type, bits).unwrap_or(Value::Unsigned(bits));
                    return Ok(found(number, data_type, value));
                }
                Some(Reply::Text(text)) => return Ok(found(number, DataType::String16, Value::text(text))),
                Some(Reply::Refused(Status::UnknownCommand)) | None if is_string => self.strings = false,
                Some(Reply::Refused(status)) if !is_string => refusal = status,
                Some(_) => {}
                None => return Ok(Answer::Nothing),
            }
        }
        Ok(Answer::Refused(refusal))
    }

    /// One server answers `READ_SVALUE` on a string tag with success and 0.
    async fn text_behind_zero(&mut self, number: TagNumber) -> anyhow::Result<Option<String>> {
        if !self.strings || self.zero_check_losses == ZERO_CHECK_LOSSES {
            return Ok(None);
        }
        match self.request(Read::Text(number)).await? {
            // An empty text, or the number written out, does not show a string.
            Some(Reply::Text(text)) if !matches!(text.split('\0').next(), Some("" | "0")) => return Ok(Some(text)),
            Some(Reply::Refused(Status::UnknownCommand)) => self.strings = false,
            // The machine may still take READ_STRING for its strings.
            None => self.zero_check_losses += 1,
            Some(_) => {}
        }
        Ok(None)
    }

    /// Whether strings are still being asked for.
    pub(crate) fn reads_strings(&self) -> bool {
        self.strings
    }

    /// `None` if the request twice cost the connection.
    async fn request(&mut self, read: Read) -> anyhow::Result<Option<Reply>> {
        let mut reply = None;
        let mut losses = 0;
        for attempt in 1..=ATTEMPTS {
            // The timer counts whole milliseconds, which would cap the rate even when nothing is to be waited for.
            if self.due > Instant::now() {
                tokio::time::sleep_until(self.due).await;
            }
            self.due = (self.due + self.period).max(Instant::now());
            if let Err(error) = self.client().await?.read_batch(&[read], |_, answer| reply = Some(answer)).await {
                tracing::debug!(%error, tag = %read.tag(), "reconnecting");
                // A PLC may take one connection only, so the old one is closed first.
                self.client = None;
                losses += 1;
                if losses == 2 {
                    return Ok(None);
                }
            } else if reply == Some(Reply::Refused(Status::Overloaded)) {
                tokio::time::sleep(PAUSE * attempt).await;
            } else {
                break;
            }
        }
        Ok(reply)
    }

    async fn client(&mut self) -> anyhow::Result<&mut Client> {
        for attempt in 1..=ATTEMPTS {
            if self.client.is_some() {
                break;
            }
            tokio::time::sleep(PAUSE * attempt).await;
            self.client = connect(&self.address, self.timeout).await.ok();
        }
        self.client.as_mut().with_context(|| format!("{} no longer answers", self.address))
    }
}

fn found(number: TagNumber, data_type: DataType, value: Value) -> Answer {
    let standard = standard::by_number(number);
    let mut point =
        standard.cloned().unwrap_or_else(|| DataPoint::new(number, format!("Tag_{number:05}"), data_type, Access::R));
    point.type_guessed =
        standard.is_none_or(|it| it.type_guessed || it.data_type != data_type) && data_type != DataType::String16;
    // Reading cannot show that a tag may be written.
    point.data_type = data_type;
    point.access = Access::R;
    Answer::Found(Box::new(point), value)
}
