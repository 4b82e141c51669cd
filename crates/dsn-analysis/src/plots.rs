//! The charts of an analysis, after the figures of the paper's section IV.

use dsn_policy::{DurationCurve, Tally};

use crate::{Accuracy, Analysis, Chart};

/// The average accuracy that the paper measured, in percent by factor.
const PAPER_ACCURACY: [(f64, f64); 3] = [(10.0, 97.0), (100.0, 90.0), (1000.0, 80.0)];
/// The ages at which the fitted curves have anything to show.
const YOUNG: u32 = 60;
/// About one for every two pixels. Longer runs of blocks are pooled.
const MAX_POINTS: usize = 300;

impl Analysis {
    /// The charts, each with a file name.
    pub fn charts(&self) -> Vec<(&'static str, Chart)> {
        vec![
            ("spend-ages.svg", self.ages_chart()),
            ("survival.svg", self.survival_chart()),
            ("accuracy-by-factor.svg", self.factor_chart()),
            ("accuracy-by-block.svg", self.block_chart()),
        ]
    }

    fn ages_chart(&self) -> Chart {
        let (total, density) = (self.ages().total() as f64, self.ages().density());
        let young: Vec<_> = density.into_iter().take_while(|(age, _)| *age <= YOUNG).collect();
        let last = young.last().map_or(0, |(age, _)| *age);
        let ages = || (0..=last * 4).map(|quarter| f64::from(quarter) / 4.0);
        let chart = Chart::new("State duration", "age when spent, in blocks", "% of inputs")
            .log_y()
            .y_range(50.0 / total.max(1.0)..100.0)
            .points("measured", young.iter().map(|&(age, share)| (age.into(), 100.0 * share)))
            .dashed(
                "the paper's fit",
                ages().map(|x| (x, 100.0 * DurationCurve::PAPER.density(x))),
            );
        let Some(fit) = self.ages().fit() else { return chart };
        let name = format!("two exponentials, R² = {:.3}", fit.r_squared);
        chart.line(&name, ages().map(|x| (x, 100.0 * fit.curve.count(x) / total)))
    }

    fn survival_chart(&self) -> Chart {
        let steps = |density: Vec<(u32, f64)>| {
            let mut older = 100.0;
            let corners = density.into_iter().flat_map(move |(age, share)| {
                let before = older;
                older = (older - 100.0 * share).max(0.0);
                // Age 0 has no place on the axis, so the curve starts from what it leaves.
                [(f64::from(age), before), (f64::from(age.max(1)), older)]
            });
            corners.collect::<Vec<_>>()
        };
        let measured = steps(self.ages().density());
        let oldest = measured.last().map_or(1.0, |(age, _)| *age);
        let ages = (0..=100).map(|step| oldest.powf(f64::from(step) / 100.0));
        Chart::new("Spends older than a window", "window, in blocks", "% of inputs")
            .log_x()
            .y_range(0.0..100.0)
            .line("measured", measured)
            .dashed("the paper's fit", ages.map(|x| (x, 100.0 * DurationCurve::PAPER.survival(x))))
            .line("without same-block spends", steps(self.ages().usage()))
    }

    fn factor_chart(&self) -> Chart {
        let series = |pick: fn(&Accuracy) -> Tally| {
            self.overall().iter().map(move |row| (f64::from(row.factor.get()), pick(row)))
        };
        let open = self.overall().iter().any(|row| row.inputs.undecided > 0);
        let chart = accuracy_chart("Average broadcast accuracy", "factor", open)
            .log_x()
            .line("inputs", lowest(series(|row| row.inputs)))
            .line("without same-block spends", lowest(series(|row| row.inputs_of_earlier_blocks)))
            .line("transactions", lowest(series(|row| row.transactions)))
            .points("inputs in the paper", PAPER_ACCURACY);
        if !open {
            return chart;
        }
        let highest =
            series(|row| row.inputs).filter_map(|(x, t)| Some((x, 100.0 * t.accuracy()?.1)));
        chart.dashed("inputs, at most", highest)
    }

    fn block_chart(&self) -> Chart {
        let blocks = self.blocks();
        let pool = blocks.len().div_ceil(MAX_POINTS).max(1);
        let title = match pool {
            1 => "Broadcast accuracy of each block".to_owned(),
            _ => format!("Broadcast accuracy of every {pool} blocks"),
        };
        let open = blocks.iter().flat_map(|block| &block.inputs).any(|tally| tally.undecided > 0);
        let mut chart = accuracy_chart(&title, "height", open);
        for (column, factor) in self.block_factors().iter().enumerate() {
            let pooled = blocks.chunks(pool).map(|chunk| {
                let mut sum = Tally::default();
                for tally in chunk.iter().map(|block| block.inputs[column]) {
                    sum.add(Some(true), tally.within);
                    sum.add(Some(false), tally.total - tally.within);
                }
                (f64::from(chunk[0].height), sum)
            });
            chart = chart.line(&format!("factor {factor}"), lowest(pooled));
        }
        chart
    }
}

/// With spends of unknown age, the accuracy is `open`: only bounds are known.
fn accuracy_chart(title: &str, x_label: &str, open: bool) -> Chart {
    let y_label = if open { "% within the window, at least" } else { "% within the window" };
    Chart::new(title, x_label, y_label).y_range(0.0..100.0)
}

fn lowest(tallies: impl Iterator<Item = (f64, Tally)>) -> impl Iterator<Item = (f64, f64)> {
    tallies.filter_map(|(x, tally)| Some((x, 100.0 * tally.accuracy()?.0)))
}
