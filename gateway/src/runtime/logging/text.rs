//! Makes text from a machine or a client fit for the log.

use std::fmt::{self, Display, Write};

const SHORT_BYTES: usize = 100;

/// The start of a text whose length a client chooses.
pub(crate) fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(SHORT_BYTES)]
}

/// Shows text from a machine or a user with its control characters escaped, so that it stays on its line.
pub(crate) struct Plain<T>(pub T);

impl<T: Display> Display for Plain<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut plain = String::new();
        for character in self.0.to_string().chars() {
            if character.is_control() {
                write!(plain, "{}", character.escape_default())?
            } else {
                plain.push(character)
            }
        }
        f.pad(&plain)
    }
}
