//! From the bytes of a file, however it was saved, to its text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Gives the text with plain line ends, or the number of a line that cannot be read.
pub fn decode(bytes: &[u8]) -> Result<String, usize> {
    let guess = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (encoding, _) = Encoding::for_bom(bytes).unwrap_or((guess, 0));
    let (text, _) = encoding.decode_with_bom_removal(bytes);
    let text = text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n");
    let mut clean = String::with_capacity(text.len());
    for (number, line) in (1..).zip(text.lines()) {
        // A comment may be in any code page. Elsewhere, guessing one could change a name.
        if without_comment(line).contains(char::REPLACEMENT_CHARACTER) {
            return Err(number);
        }
        clean.extend([line, "\n"]);
    }
    Ok(clean)
}

pub fn without_comment(line: &str) -> &str {
    let (mut quote, mut previous) = (None, ' ');
    for (offset, character) in line.char_indices() {
        let escaped = quote == Some('"') && previous == '\\';
        match (quote, character) {
            (None, '#') => return line.get(..offset).unwrap_or(line),
            (None, '"' | '\'') => quote = Some(character),
            (Some(open), _) if open == character && !escaped => quote = None,
            _ => {}
        }
        previous = if escaped { 'x' } else { character };
    }
    line
}
