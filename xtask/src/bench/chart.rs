//! The README's bar chart, as SVG.

use super::lossless::{CONTENDERS, Case};

const COLORS: [&str; 4] = ["#79b8ff", "#1f6feb", "#f5d58a", "#e3a008"];
const WIDTH: f64 = 760.0;
const BASELINE: f64 = 270.0;
const TALLEST: f64 = 180.0;
const BAR: f64 = 42.0;

fn text(x: f64, y: f64, anchor: &str, size: u32, content: &str) -> String {
    format!(
        "<text x=\"{x:.0}\" y=\"{y:.0}\" text-anchor=\"{anchor}\" font-size=\"{size}\">{content}</text>\n"
    )
}

fn rectangle(x: f64, y: f64, width: f64, height: f64, color: &str) -> String {
    format!(
        "<rect x=\"{x:.0}\" y=\"{y:.0}\" width=\"{width:.0}\" height=\"{height:.0}\" fill=\"{color}\"/>\n"
    )
}

pub fn draw(cases: &[Case]) -> String {
    let cases = Vec::from_iter(cases.iter().filter(|case| case.frame_size == 1358));
    let copies = |case: &Case| {
        Vec::from_iter(case.packets_per_second.iter().map(|it| it.median * case.outputs as f64))
    };
    let highest = cases.iter().flat_map(|case| copies(case)).fold(1.0, f64::max);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"300\" font-family=\"sans-serif\">\n"
    );
    svg += &rectangle(0.0, 0.0, WIDTH, 300.0, "white");
    svg += &text(
        16.0,
        26.0,
        "start",
        15,
        "Millions of copies a second without loss (veth, 1358-byte frames, one flow)",
    );
    for (position, case) in cases.iter().enumerate() {
        let middle = WIDTH * (position as f64 + 0.5) / cases.len() as f64;
        svg += &text(
            middle,
            BASELINE + 20.0,
            "middle",
            13,
            &format!("{} output{}", case.outputs, if case.outputs == 1 { "" } else { "s" }),
        );
        let bars = CONTENDERS.iter().zip(copies(case)).zip(COLORS);
        for (number, ((contender, rate), color)) in bars.enumerate() {
            let left = middle + BAR * (number as f64 - CONTENDERS.len() as f64 / 2.0);
            let height = TALLEST * rate / highest;
            svg += &rectangle(left + 1.0, BASELINE - height, BAR - 2.0, height, color);
            svg += &text(
                left + BAR / 2.0,
                BASELINE - height - 4.0,
                "middle",
                11,
                &format!("{:.2}", rate / 1e6),
            );
            if position == 0 {
                let left = 16.0 + 160.0 * number as f64;
                svg += &(rectangle(left, 42.0, 12.0, 12.0, color)
                    + &text(left + 17.0, 53.0, "start", 13, contender.label()));
            }
        }
    }
    svg + "</svg>\n"
}
