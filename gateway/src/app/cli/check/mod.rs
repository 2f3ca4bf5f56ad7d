//! `packgate check`.

mod configuration;
mod description;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use packgate_protocols::description::{Description, to_xml};
use packgate_protocols::text;

use crate::runtime::logging::Plain;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A configuration, or a description as XML, CSV, xlsx or the source of a PLC type or data block
    file: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Write the description out as a PDACONF.XML
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace the output file if it exists
    #[arg(long, requires = "output")]
    force: bool,
    /// A key of [machine.layout], such as number=Kennung or types.INT=Signed32; may be repeated
    #[arg(long, value_name = "KEY=NAME", value_parser = layout_key)]
    layout: Vec<(String, String)>,
}

fn layout_key(text: &str) -> Result<(String, String), String> {
    let (key, name) = text.split_once('=').ok_or("expected KEY=NAME, like number=Kennung")?;
    Ok((key.trim().to_owned(), name.trim().to_owned()))
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let check = move || {
        let out = &mut io::BufWriter::new(io::stdout().lock());
        if is_configuration(&args.file) {
            ensure!(args.output.is_none() && args.layout.is_empty(), "--output and --layout are for descriptions");
            configuration::check(&args, out)?;
        } else {
            description::check(&args, out)?;
        }
        Ok(out.flush()?)
    };
    tokio::task::spawn_blocking(check).await?
}

fn is_configuration(file: &Path) -> bool {
    let has_section = |text: String| {
        let sections = ["[[machine]]", "[http]", "[opcua]", "[modbus]"];
        text.lines().any(|line| sections.iter().any(|section| line.trim_start().starts_with(section)))
    };
    // A pipe can be read only once.
    file.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml"))
        || file.is_file() && text::read(file).is_ok_and(has_section)
}

/// A vendor's file or a corrected scan must not be lost to a slip of the hand.
pub(super) fn refuse_to_replace(output: &Path, force: bool) -> anyhow::Result<()> {
    let holds_data = output.metadata().is_ok_and(|it| it.len() > 0);
    ensure!(force || !holds_data, "{} exists; choose another name, or add --force", output.display());
    let folder = output.parent().filter(|folder| !folder.as_os_str().is_empty());
    folder.map_or(Ok(()), std::fs::create_dir_all).with_context(|| format!("cannot write {}", output.display()))
}

pub(super) fn save(output: &Path, description: &Description) -> anyhow::Result<()> {
    std::fs::write(output, to_xml(description)).with_context(|| format!("cannot write {}", output.display()))
}

/// Prints rows in aligned columns.
fn table<const N: usize>(out: &mut impl Write, rows: impl IntoIterator<Item = [String; N]>) -> io::Result<()> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| Plain(cell).to_string())).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default().min(60);
    let widths: [usize; N] = std::array::from_fn(width);
    rows.iter().try_for_each(|row| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("  {cell:width$}")).collect();
        writeln!(out, "{}", cells.trim_end())
    })
}

fn show_warnings(out: &mut impl Write, warnings: &[String]) -> io::Result<()> {
    if !warnings.is_empty() {
        writeln!(out)?;
    }
    warnings.iter().try_for_each(|warning| writeln!(out, "warning: {}", Plain(warning)))
}
