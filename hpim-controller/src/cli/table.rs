//! Aligned columns.

use hpim_linux::printable;

/// A heading that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let first = headings.map(|heading| heading.trim_start_matches('>').to_string());
    let cell = |text: String| if text.is_empty() { "-".into() } else { printable(&text) };
    let lines: Vec<_> = std::iter::once(first).chain(rows.map(|row| row.map(cell))).collect();
    let mut widths = [0; N];
    for (column, cell) in lines.iter().flat_map(|line| line.iter().enumerate()) {
        widths
            .get_mut(column)
            .into_iter()
            .for_each(|width| *width = cell.chars().count().max(*width));
    }
    let mut text = String::new();
    for line in lines {
        for ((cell, width), heading) in line.iter().zip(widths).zip(headings) {
            let padding = std::iter::repeat_n(" ", width - cell.chars().count());
            if heading.starts_with('>') {
                text.extend(padding.chain([cell.as_str(), "  "]));
            } else {
                text.extend([cell.as_str(), "  "].into_iter().chain(padding));
            }
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}
