//! The log on standard error. Nothing waits for its reader, and clients cannot fill it.

mod queue;
mod ration;
mod text;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal, Write};
use std::panic::PanicHookInfo;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::Directive;

use self::queue::Queue;
pub(crate) use self::ration::{LogRation, rationed};
pub(crate) use self::text::{Plain, shortened};
use super::health::Tally;

const QUEUE_BYTES: usize = 1 << 20;
/// How long a command that runs unattended waits for the log's reader, where the order of its output matters.
pub(crate) const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// These libraries log each client's mistakes.
const SILENT_LIBRARIES: &str = "opcua=off,async_opcua=off,tokio_modbus=off,rustls=off";

static QUEUE: LazyLock<Arc<Queue>> = LazyLock::new(|| Arc::new(Queue::new(QUEUE_BYTES)));

/// Dropping it waits until the log has been written, or until the time limit.
pub(crate) struct Log {
    flush_timeout: Duration,
}

impl Log {
    /// `RUST_LOG` adds to `level`.
    pub(crate) fn start(level: &str, flush_timeout: Duration) -> io::Result<Self> {
        std::thread::Builder::new().name("log".to_owned()).spawn(write_lines)?;
        std::panic::set_hook(Box::new(log_panic));
        let asked = std::env::var("RUST_LOG").unwrap_or_default();
        // The filter would print its own complaints straight to standard error.
        let directives = asked.split(',').filter(|directive| !directive.is_empty());
        let (valid, invalid): (Vec<_>, Vec<_>) = directives.partition(|text| text.parse::<Directive>().is_ok());
        let filter = EnvFilter::builder().parse_lossy(format!("{level},{SILENT_LIBRARIES},{}", valid.join(",")));
        tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(QUEUE.clone())
            .with_ansi(io::stderr().is_terminal())
            .with_target(false)
            .log_internal_errors(false)
            .init();
        for directive in invalid {
            QUEUE.push(format!("ignoring {directive:?} in RUST_LOG\n").as_bytes());
        }
        Ok(Self { flush_timeout })
    }

    /// Writes the message after all earlier lines, even if the queue is full.
    pub(crate) fn end_with(self, message: &str) {
        QUEUE.push_beyond_limit(format!("{message}\n").as_bytes());
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        QUEUE.wait_until_written(self.flush_timeout);
    }
}

/// Has the lines that the log loses counted with the other losses.
pub(super) fn count_losses_in(dropped: &Tally) {
    dropped.include("log", QUEUE.dropped.clone());
    dropped.include("refusal_log", ration::LEFT_OUT.clone());
}

/// Prints to standard output, after the log so far. Nobody has to be reading either of them.
pub(crate) fn print_in_background(text: String) -> io::Result<()> {
    let print = move || {
        QUEUE.wait_until_written(FLUSH_TIMEOUT);
        let _ = writeln!(io::stdout(), "{text}");
    };
    std::thread::Builder::new().name("print".to_owned()).spawn(print).map(drop)
}

fn write_lines() {
    loop {
        if let Some(lines) = QUEUE.write_next(&mut io::stderr()) {
            tracing::warn!(lines, "lines of the log were dropped, since they could not be written in time");
        }
    }
}

/// The usual hook waits for standard error, and with it the restart of the task that failed.
fn log_panic(panic: &PanicHookInfo) {
    // A client that has found a way to cause one can do so again and again.
    static RATION: LogRation = LogRation::new();
    if RATION.admit().is_none() {
        return;
    }
    let mut message = format!("thread '{}' {panic}\n", std::thread::current().name().unwrap_or_default());
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured {
        message += &backtrace.to_string();
    }
    QUEUE.push(message.as_bytes());
}
