//! `packgate backup`.

use std::io::{self, Write};
use std::path::PathBuf;

use crate::app::config;
use crate::history;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
    /// Where the copy goes; an earlier backup there is replaced once the new one has passed its check
    file: PathBuf,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let bytes = history::backup(&config::load(&args.config)?, &args.file)?;
    Ok(writeln!(io::stdout(), "{}: {bytes} bytes, checked", args.file.display())?)
}
