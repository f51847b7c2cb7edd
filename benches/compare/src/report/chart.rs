//! An SVG chart: a panel for each workload, with a bar for each crate at its best and a line over its interval.

use super::{Comparison, comparisons};
use crate::results::Results;
use crate::subjects::Library;
use crate::workloads::Job;

const COLUMNS: usize = 3;
const PANEL_WIDTH: usize = 330;
const PANEL_HEIGHT: usize = 152;
const ROW_HEIGHT: usize = 16;
const MARGIN: usize = 16;
const CAPTION_HEIGHT: usize = 28;
const BAR_START: f64 = 112.0;
const BAR_WIDTH: f64 = 160.0;

const BARS: [(Library, &str, &str); 7] = [
    (Library::Halyard, "halyard-ws", "#0b72b9"),
    (Library::Floor, "the floor", "#d9dee3"),
    (Library::Tungstenite, "tokio-tungstenite", "#9aa5b1"),
    (Library::TokioWebSockets, "tokio-websockets", "#9aa5b1"),
    (Library::FastWebSockets, "fastwebsockets", "#9aa5b1"),
    (Library::Yawc, "yawc", "#9aa5b1"),
    (Library::Sockudo, "sockudo-ws", "#9aa5b1"),
];

pub fn svg(results: &Results) -> String {
    let timed = comparisons(results).filter(|it| !matches!(it.workload.job, Job::Idle | Job::Latency));
    let panels: Vec<_> = timed.map(panel).collect();
    let width = COLUMNS * PANEL_WIDTH + 2 * MARGIN;
    let height = panels.len().div_ceil(COLUMNS) * PANEL_HEIGHT + CAPTION_HEIGHT + MARGIN;
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="11" fill="#1f2933">
<rect width="{width}" height="{height}" fill="#fff"/>
<text x="{MARGIN}" y="22" fill="#616e7c">Messages for the same processor time, with each crate at its best and halyard-ws as 1. Longer is better. Lines are 95% intervals.</text>
"##
    );
    for (index, panel) in panels.iter().enumerate() {
        let (x, y) = (MARGIN + index % COLUMNS * PANEL_WIDTH, MARGIN + CAPTION_HEIGHT + index / COLUMNS * PANEL_HEIGHT);
        svg += &format!("<g transform=\"translate({x} {y})\">\n{panel}</g>\n");
    }
    svg + "</svg>\n"
}

fn panel(comparison: Comparison<'_>) -> String {
    let Comparison { workload, ours, .. } = comparison;
    let bars = BARS.into_iter().filter_map(|(library, name, colour)| {
        let row = if library == Library::Halyard { ours } else { comparison.best_of(library)? };
        Some((name, colour, ours.over(row, comparison.cost())))
    });
    let bars: Vec<_> = bars.collect();
    let longest = bars.iter().map(|(.., speed)| speed.high).fold(1.0, f64::max);
    let end_of = |speed: f64| BAR_START + speed / longest * BAR_WIDTH;

    let kind = match workload.job {
        Job::FanOut => "Broadcast: ",
        Job::Handshakes => "",
        _ if workload.is_compressed() => "Compressed echo: ",
        _ => "Echo: ",
    };
    let title = workload.title.replace('`', "");
    let mut svg = format!("<text y=\"10\" font-size=\"13\" font-weight=\"bold\">{kind}{title}</text>\n");
    for (index, (name, colour, speed)) in bars.into_iter().enumerate() {
        let top = 20 + index * ROW_HEIGHT;
        let (baseline, middle) = (top + 10, top + 6);
        svg += &format!(
            r##"<text x="{}" y="{baseline}" text-anchor="end">{name}</text><rect x="{BAR_START}" y="{top}" width="{:.1}" height="12" fill="{colour}"/><path d="M{:.1} {middle}H{:.1}" stroke="#1f2933"/><text x="{}" y="{baseline}">{:.2}</text>
"##,
            BAR_START - 6.0,
            end_of(speed.median) - BAR_START,
            end_of(speed.low),
            end_of(speed.high),
            BAR_START + BAR_WIDTH + 4.0,
            speed.median,
        );
    }
    svg
}
