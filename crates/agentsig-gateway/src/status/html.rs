//! Small pieces of HTML.

use std::fmt::{self, Display, Write};

use super::day::SLOTS;
use super::report::Count;

/// Text that stays text, in an element or a quoted attribute.
pub(super) fn text(text: &str) -> impl Display {
    fmt::from_fn(move |f| {
        text.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ => f.write_char(c),
        })
    })
}

/// A sentence of our own, whose backticks mark code.
pub(super) fn prose(sentence: &str) -> impl Display {
    fmt::from_fn(move |f| {
        sentence.split('`').enumerate().try_for_each(|(index, part)| match index % 2 {
            0 => write!(f, "{}", text(part)),
            _ => write!(f, "<code>{}</code>", text(part)),
        })
    })
}

pub(super) fn number(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", self::number(number / 1000), number % 1000),
    }
}

pub(super) fn ago(secs: u64) -> String {
    match secs {
        ..60 => "just now".to_owned(),
        60..3600 => format!("{} min ago", secs / 60),
        _ => format!("{} h ago", secs / 3600),
    }
}

/// A bar for each half hour, in which the counts are stacked and coloured by their class.
pub(super) fn plot(layers: &[(&str, &Count)]) -> impl Display {
    const HEIGHT: f64 = 100.0;
    /// So that one failure among thousands of requests still shows.
    const LEAST: f64 = 5.0;
    fmt::from_fn(move |f| {
        let sum = |slot: usize| layers.iter().map(|(_, count)| count.series[slot]).sum::<u64>();
        let peak = (0..SLOTS).map(sum).max().unwrap_or(0);
        let scale = (HEIGHT - LEAST * (layers.len() - 1) as f64) / peak.max(1) as f64;
        write!(
            f,
            r#"<svg class="plot" viewBox="0 0 {} {HEIGHT}" preserveAspectRatio="none" role="img"><title>The last day; the busiest half hour had {}</title>"#,
            SLOTS * 4,
            number(peak),
        )?;
        let mut tops = [HEIGHT; SLOTS];
        for (class, count) in layers.iter().filter(|(_, count)| count.total > 0) {
            write!(f, r#"<path class="{class}" d=""#)?;
            for (slot, &count) in count.series.iter().enumerate().filter(|(_, it)| **it > 0) {
                let height = (count as f64 * scale).max(LEAST);
                tops[slot] -= height;
                write!(f, "M{} {:.1}h3v{height:.1}h-3z", slot * 4, tops[slot])?;
            }
            f.write_str(r#""/>"#)?;
        }
        f.write_str("</svg>")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_becomes_text() {
        assert_eq!(
            text(r#"<a b="c" d='&'>"#).to_string(),
            "&#60;a b=&#34;c&#34; d=&#39;&#38;&#39;&#62;"
        );
    }

    #[test]
    fn thousands_are_set_apart() {
        assert_eq!([0, 999, 1000, 12_003_040].map(number), ["0", "999", "1,000", "12,003,040"]);
    }
}
