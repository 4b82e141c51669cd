//! Charts draw whatever they are given.

use dsn_analysis::{Analysis, Chart};

fn texts(svg: &str) -> Vec<&str> {
    svg.split("</text>").filter_map(|part| Some(part.rsplit_once('>')?.1.trim())).collect()
}

#[test]
fn axes_have_round_labels_and_text_stays_text() {
    let chart = Chart::new("a <b> & c", "x", "y").log_x().line("rising", [(1.0, 0.0), (1e4, 0.3)]);
    let svg = chart.to_svg().unwrap();
    for text in ["a &lt;b&gt; &amp; c", "rising", "1", "100", "10000", "0", "0.15", "0.3"] {
        assert!(texts(&svg).contains(&text), "no {text} in {:?}", texts(&svg));
    }
    let svg =
        Chart::new("", "", "").log_y().points("", [(0.0, 1e-7), (1.0, 1.0)]).to_svg().unwrap();
    assert!(texts(&svg).contains(&"1e-6"), "{:?}", texts(&svg));
}

#[test]
fn points_without_a_place_are_left_out() {
    let odd = [(0.0, 1.0), (1.0, -1.0), (f64::NAN, 1.0), (1.0, f64::INFINITY), (5.0, 5.0)];
    let svg = Chart::new("", "", "").log_x().log_y().points("", odd).to_svg().unwrap();
    assert_eq!(svg.matches("<circle").count(), 1);
}

#[test]
fn an_empty_analysis_still_has_its_charts() {
    for (name, chart) in Analysis::new(&[]).charts() {
        let svg = chart.to_svg().unwrap();
        assert!(svg.trim_end().ends_with("</svg>") && !svg.contains("NaN"), "{name}");
    }
}
