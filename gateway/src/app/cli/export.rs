//! `packgate export`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::CommandFactory;

use crate::app::config;
use crate::outputs;

#[derive(clap::Subcommand)]
pub(super) enum Args {
    /// The Modbus server's register map as CSV, for the PLC programmer
    ModbusMap {
        /// The configuration file
        config: PathBuf,
        /// Only this machine
        machine: Option<String>,
    },
    /// The PDACONF.XML of a machine as its `ws_server` presents it, for the PDA system
    Pdaconf {
        /// The configuration file
        config: PathBuf,
        /// The machine's name
        machine: String,
    },
    /// The manual page, in roff
    Man,
    /// Completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let mut text = Vec::new();
    match args {
        Args::ModbusMap { config, machine } => {
            let config = config::load(&config)?;
            let only = machine.map(|name| config.machine(&name)).transpose()?;
            text = outputs::modbus::export(&config, only.map(|spec| spec.name.as_str()))?.into_bytes();
        }
        Args::Pdaconf { config, machine } => {
            let config = config::load(&config)?;
            text = outputs::ws::export(&config, config.machine(&machine)?).into_bytes();
        }
        Args::Man => man_page(&mut text)?,
        Args::Completions { shell } => {
            clap_complete::generate(shell, &mut super::Cli::command(), "packgate", &mut text)
        }
    }
    Ok(io::stdout().write_all(&text)?)
}

/// One page that holds every command, rather than a page for each.
fn man_page(page: &mut Vec<u8>) -> io::Result<()> {
    let mut cli = super::Cli::command().disable_help_subcommand(true);
    cli.build();
    let man = clap_mangen::Man::new(cli.clone());
    man.render_title(page)?;
    man.render_name_section(page)?;
    man.render_synopsis_section(page)?;
    writeln!(page, ".SH COMMANDS")?;
    let commands = cli.get_subcommands().flat_map(|command| {
        if command.has_subcommands() { command.get_subcommands().collect() } else { vec![command] }
    });
    for command in commands {
        writeln!(page, ".SS {}\n.nf", command.get_bin_name().unwrap_or(command.get_name()))?;
        for line in command.clone().render_help().to_string().lines() {
            writeln!(page, "\\&{}", line.replace('\\', "\\e").replace('-', "\\-"))?;
        }
        writeln!(page, ".fi")?;
    }
    writeln!(page, ".SH EXIT STATUS\n0 for success, 1 for a failure, 2 for wrong usage.")?;
    writeln!(page, ".SH ENVIRONMENT\n.TP\nRUST_LOG\nWhat is logged, such as \\fBdebug\\fR.")?;
    writeln!(page, ".SH SEE ALSO\nThe manual in /usr/share/doc/packgate.")
}
