//! `packgate hash-password`.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use anyhow::ensure;

use crate::runtime::auth;

const LONGEST: usize = 1024;

pub(super) fn run() -> anyhow::Result<()> {
    let mut line = String::new();
    if io::stdin().is_terminal() {
        line = rpassword::prompt_password("Password: ")?;
    } else {
        io::stdin().lock().take(2 * LONGEST as u64).read_line(&mut line)?;
    }
    let password = line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    ensure!((1..=LONGEST).contains(&password.len()), "a password has 1 to {LONGEST} bytes");
    Ok(writeln!(io::stdout(), "{}", auth::hash_password(password)?)?)
}
