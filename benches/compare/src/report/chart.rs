//! An SVG chart: a panel for each workload, with a bar for each crate's best median and a line over its rounds.

use super::{best, comparisons, grouped, measured};
use crate::results::{Results, Run};
use crate::subjects::Library;
use crate::workloads::Workload;

const COLUMNS: usize = 3;
const PANEL_WIDTH: usize = 360;
const PANEL_HEIGHT: usize = 158;
const ROW_HEIGHT: usize = 16;
const MARGIN: usize = 16;
const CAPTION_HEIGHT: usize = 28;
const BAR_START: f64 = 156.0;
const BAR_WIDTH: f64 = 124.0;

pub fn svg(results: &Results) -> String {
    let panels: Vec<_> = comparisons(results).map(|(workload, run)| panel(workload, run)).collect();
    let width = COLUMNS * PANEL_WIDTH + 2 * MARGIN;
    let height = panels.len().div_ceil(COLUMNS) * PANEL_HEIGHT + CAPTION_HEIGHT + MARGIN;
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="11" fill="#1f2933">
<rect width="{width}" height="{height}" fill="#fff"/>
<text x="{MARGIN}" y="22" fill="#616e7c">Bars: the median of each crate's best idiom. Lines: from its lowest round to its highest.</text>
"##
    );
    for (index, panel) in panels.iter().enumerate() {
        let (x, y) = (MARGIN + index % COLUMNS * PANEL_WIDTH, MARGIN + CAPTION_HEIGHT + index / COLUMNS * PANEL_HEIGHT);
        svg += &format!("<g transform=\"translate({x} {y})\">\n{panel}</g>\n");
    }
    svg + "</svg>\n"
}

fn panel(workload: &Workload, run: &Run) -> String {
    let mut libraries: Vec<_> = measured(run).map(|(subject, _)| subject.library).collect();
    libraries.dedup();
    let best_of = |library| Some((library, best(workload, run, |subject| subject.library == library)?));
    let bars: Vec<_> = libraries.into_iter().filter_map(best_of).collect();
    let longest = bars.iter().map(|(_, row)| row.figure()).fold(f64::MIN_POSITIVE, f64::max);
    // A wild round is cut off, so that it does not flatten the bars.
    let end_of = |figure: f64| BAR_START + (figure / longest / 1.15).clamp(0.0, 1.0) * BAR_WIDTH;

    let better = if workload.lower_is_better() { "lower" } else { "higher" };
    let mut svg = format!(
        "<text y=\"10\"><tspan font-size=\"13\" font-weight=\"bold\">{}</tspan> {}, {better} is better</text>\n",
        workload.name,
        workload.unit()
    );
    for (index, (library, row)) in bars.into_iter().enumerate() {
        let colour = match library {
            Library::Halyard => "#0b72b9",
            Library::Floor => "#d9dee3",
            _ => "#9aa5b1",
        };
        let (top, (lowest, highest)) = (20 + index * ROW_HEIGHT, row.range());
        let (baseline, middle) = (top + 10, top + 6);
        svg += &format!(
            r##"<text x="{}" y="{baseline}" text-anchor="end">{}</text><rect x="{BAR_START}" y="{top}" width="{:.1}" height="12" fill="{colour}"/><path d="M{:.1} {middle}H{:.1}" stroke="#1f2933"/><text x="{}" y="{baseline}">{}</text>
"##,
            BAR_START - 6.0,
            row.subject,
            end_of(row.figure()) - BAR_START,
            end_of(lowest),
            end_of(highest),
            BAR_START + BAR_WIDTH + 4.0,
            grouped(row.figure()),
        );
    }
    svg
}
