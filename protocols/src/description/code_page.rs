//! Notices text from DOS (CP437, CP850) or an old Mac (MacRoman) that was read as Windows-1252.

use encoding_rs::WINDOWS_1252;

/// The first line of `text`, which was decoded from `bytes`, with a sign where those code pages have a letter.
pub(super) fn garbled_line(bytes: &[u8], text: &str) -> Option<usize> {
    let index = text.lines().position(|line| !line.is_ascii() && is_garbled(line))?;
    let as_western = WINDOWS_1252.decode_without_bom_handling(bytes).0;
    let is_read_so = as_western.chars().filter(|c| !c.is_ascii()).eq(text.chars().filter(|c| !c.is_ascii()));
    is_read_so.then_some(index + 1)
}

fn is_garbled(line: &str) -> bool {
    let letters: Vec<_> = [' '].into_iter().chain(line.chars()).chain([' ', ' ']).collect();
    letters.windows(4).any(|around| {
        let (before, after) = (around[0], around[2]);
        match around[1] {
            // Windows-1252 has nothing at these places.
            '\u{80}'..='\u{9f}' => true,
            // Accented letters of either code page.
            '„' | '”' | '‚' | 'š' | '‡' | 'ˆ' | '‰' | 'ƒ' | '§' => {
                before.is_alphabetic() && after.is_alphabetic()
            }
            'Š' | 'Ž' => before.is_lowercase() || before.is_alphabetic() && after.is_lowercase(),
            'Ÿ' => before.is_alphabetic() || after.is_lowercase(),
            '™' | '†' | '€' => after.is_lowercase(),
            // Their degree signs.
            'ø' | '¡' => !before.is_alphabetic() && matches!(after, 'C' | 'F' | 'P') && !around[3].is_alphabetic(),
            _ => false,
        }
    })
}
