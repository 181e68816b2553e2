//! Makes text that came from outside safe for a log or a terminal.

/// Whether `c` could start a new line, drive a terminal, or reorder the text around it.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Puts a `?` in place of each such character.
pub(crate) fn printable(text: &str) -> String {
    text.replace(is_unprintable, "?")
}
