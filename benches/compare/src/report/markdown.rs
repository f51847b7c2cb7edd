//! Markdown tables, and the numbers in them.

/// The first `words` columns hold words, and the others figures. Without rows there is no table.
pub fn table(headings: &[&str], words: usize, rows: impl IntoIterator<Item = Vec<String>>) -> Option<String> {
    let line = |cells: String| format!("| {cells} |\n");
    let rows: String = rows.into_iter().map(|cells| line(cells.join(" | "))).collect();
    let rule: Vec<_> = (0..headings.len()).map(|column| if column < words { "---" } else { "---:" }).collect();
    (!rows.is_empty()).then(|| line(headings.join(" | ")) + &line(rule.join(" | ")) + &rows)
}

/// `page` with `table` in place of the first table in the section called `heading`.
pub fn replace_table(page: &str, heading: &str, table: &str) -> Option<String> {
    let section = page.find(&format!("# {heading}\n"))?;
    let start = section + page[section..].find("\n|")? + 1;
    let old: usize = page[start..].split_inclusive('\n').take_while(|line| line.starts_with('|')).map(str::len).sum();
    (!page[section..start].contains("\n#")).then(|| [&page[..start], table, &page[start + old..]].concat())
}

/// Three significant digits, which is more than a timing can claim.
pub fn rounded(value: f64) -> String {
    match value {
        ..1.0 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => {
            let unit = 10_f64.powf(value.log10().floor() - 2.0);
            whole((value / unit).round() * unit)
        }
    }
}

/// A whole number with thousands separators.
pub fn whole(value: f64) -> String {
    let mut digits = format!("{:.0}", value.abs());
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    if value <= -0.5 { format!("-{digits}") } else { digits }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_table_of_the_named_section_is_replaced() {
        let page = "## A\n\nNone.\n\n## B\n\nText.\n\n| b |\n| - |\n\nMore.\n\n## C\n\n| c |\n";
        assert_eq!(replace_table(page, "B", "| new |\n"), Some(page.replace("| b |\n| - |", "| new |")));
        assert_eq!(replace_table(page, "A", "| new |\n"), None);
        assert_eq!(replace_table(page, "D", "| new |\n"), None);
    }

    #[test]
    fn timings_keep_three_digits() {
        let values = [0.12345, 1.2345, 12.345, 123.45, 999.6, 5_991_385.0];
        assert_eq!(values.map(rounded), ["0.123", "1.23", "12.3", "123", "1,000", "5,990,000"]);
    }
}
