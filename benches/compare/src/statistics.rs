//! Medians, percentiles, and the ratio of two series of paired turns with its interval.

use std::fmt;

/// The chance that an interval misses the true median on one given side. Both sides together leave 95%.
const TAIL: f64 = 0.025;

/// A median, and an interval that holds the true one with a confidence of at least 95%.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub median: f64,
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    /// The sign test's interval, which assumes only that the values are independent. Fewer than six values cannot
    /// reach 95%, and give their whole range.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let values = sorted(values);
        let outside = outside_interval(values.len());
        Self { low: values[outside], high: values[values.len() - 1 - outside], median: median(values) }
    }

    /// The ratio of paired turns, which come grouped by round.
    ///
    /// The turns of a round share processes, and so share the luck of their memory layout. Only rounds are independent,
    /// so each counts as one value: the median of its ratios.
    pub fn of_ratios(rounds: impl IntoIterator<Item = impl IntoIterator<Item = (f64, f64)>>) -> Self {
        Self::of(rounds.into_iter().map(|pairs| median(pairs.into_iter().map(|(above, below)| above / below))))
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { median, low, high } = self;
        let digits = if *median < 10.0 { 2 } else { 1 };
        write!(f, "{median:.digits$} ({low:.digits$}–{high:.digits$})")
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = sorted(values);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}

/// The least value that at least `percent` of the values do not exceed.
pub fn percentile(values: &[f64], percent: usize) -> f64 {
    sorted(values.iter().copied())[(values.len() * percent).div_ceil(100) - 1]
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values
}

/// How many of `count` values an interval leaves out at each end. The number below the true median is binomial.
fn outside_interval(count: usize) -> usize {
    let (mut exactly, mut at_most) = (0.5_f64.powf(count as f64), 0.0);
    for below in 0..count / 2 {
        at_most += exactly;
        if at_most > TAIL {
            return below.saturating_sub(1);
        }
        exactly *= (count - below) as f64 / (below + 1) as f64;
    }
    0
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    #[test]
    fn the_median_is_the_middle_value_or_lies_between_the_two() {
        assert_eq!(median([7.0]), 7.0);
        assert_eq!(median([900.0, 1.0, 2.0]), 2.0);
        assert_eq!(median([4.0, 1.0, 900.0, 2.0]), 3.0);
    }

    #[test]
    fn a_percentile_is_the_nearest_rank() {
        let values: Vec<_> = (1..=200).rev().map(f64::from).collect();
        assert_eq!([50, 99, 100].map(|percent| percentile(&values, percent)), [100.0, 198.0, 200.0]);
        assert_eq!(percentile(&[2.0, 3.0, 1.0], 99), 3.0);
    }

    #[test]
    fn an_interval_has_the_ranks_of_the_sign_test() {
        for (count, low, high) in [(1, 1, 1), (5, 1, 5), (8, 1, 8), (9, 2, 8), (12, 3, 10), (20, 6, 15), (100, 40, 61)]
        {
            let estimate = Estimate::of((1..=count).rev().map(f64::from));
            assert_eq!((estimate.low, estimate.high), (f64::from(low), f64::from(high)), "{count} values");
        }
    }

    /// Nine rounds in which one server costs 3% more than the other. The machine's pace changes by up to 100% between
    /// pairs, one turn in twenty is stalled, and each round favours one server by up to `luck`.
    fn noisy_rounds(rng: &mut Rng, luck: f64) -> Vec<Vec<(f64, f64)>> {
        let noise = |rng: &mut Rng| if rng.u8(..20) == 0 { 5.0 } else { 1.0 + rng.f64() * 0.02 };
        let round = |rng: &mut Rng| {
            let cost = 1.03 * (1.0 + luck * (2.0 * rng.f64() - 1.0));
            let pair = |_| {
                let pace = 1.0 + rng.f64();
                (cost * pace * noise(rng), pace * noise(rng))
            };
            (0..9).map(pair).collect()
        };
        (0..9).map(|_| round(rng)).collect()
    }

    #[test]
    fn pairs_show_three_percent_through_changes_of_pace_and_stalls() {
        for seed in 0..100 {
            let ratio = Estimate::of_ratios(noisy_rounds(&mut Rng::with_seed(seed), 0.0));
            assert!(ratio.low > 1.0 && (ratio.median - 1.03).abs() < 0.01, "seed {seed}: {ratio}");
        }
    }

    #[test]
    fn the_interval_holds_the_truth_as_often_as_it_claims_when_rounds_differ() {
        let mut rng = Rng::with_seed(1);
        let ratios = (0..4000).map(|_| Estimate::of_ratios(noisy_rounds(&mut rng, 0.1)));
        let hits = ratios.filter(|ratio| (ratio.low..=ratio.high).contains(&1.03)).count();
        // Nine rounds give 96.1%.
        assert!((3800..3900).contains(&hits), "{hits}");
    }
}
