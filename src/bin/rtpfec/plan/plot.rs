//! Loss left against overhead, as SVG.

use plotters::prelude::*;

use super::Tried;
use super::settings::Family;
use crate::Result;

/// Okabe and Ito's colours, which stay apart for colour-blind readers, and two of Paul Tol's.
const COLOURS: [RGBColor; 9] = [
    RGBColor(0, 0, 0),
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(153, 153, 51),
    RGBColor(136, 34, 85),
];

pub(super) fn draw(title: &str, tried: &[Tried], budget: f64, packets: u64) -> Result<String> {
    let outcomes = || tried.iter().map(|tried| tried.outcome);
    // A logarithmic axis has no zero, so "none left" is drawn at its foot.
    let foot = 50.0 / packets as f64;
    let top = 1.5 * outcomes().map(|outcome| outcome.left).fold(10.0 * foot, f64::max);
    let right = 2.0 + outcomes().map(|outcome| outcome.overhead).fold(budget, f64::max);
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (980, 520)).into_drawing_area();
    area.fill(&WHITE)?;
    let (left, legend) = area.split_horizontally(690);
    let mut chart = ChartBuilder::on(&left)
        .caption(title, ("sans-serif", 18))
        .margin(14)
        .x_label_area_size(44)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..right, (foot..top).log_scale())?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_desc("Overhead, % of media packets")
        .y_desc("Loss left, % (none at the foot)")
        .x_label_formatter(&|x| format!("{x:.0}"))
        .y_label_formatter(&|y| {
            format!("{y:.5}").trim_end_matches('0').trim_end_matches('.').into()
        })
        .draw()?;

    let mut line =
        |row: i32, name: &str, colour: RGBColor, points: Vec<(f64, f64)>, dot: u32| -> Result<()> {
            chart.draw_series(
                LineSeries::new(points, colour.filled().stroke_width(2)).point_size(dot),
            )?;
            let y = 60 + 26 * row;
            legend.draw(&PathElement::new([(0, y + 6), (22, y + 6)], colour.stroke_width(3)))?;
            Ok(legend.draw_text(name, &("sans-serif", 15).into(), (30, y))?)
        };
    line(0, "the budget", RGBColor(130, 130, 130), vec![(budget, foot), (budget, top)], 0)?;
    let is_tried = |(family, _): &(Family, _)| tried.iter().any(|tried| tried.family == *family);
    for (row, (family, colour)) in (1..).zip(Family::ALL.into_iter().zip(COLOURS).filter(is_tried))
    {
        let of_family =
            tried.iter().filter(|tried| tried.family == family).map(|tried| tried.outcome);
        let mut points: Vec<_> =
            of_family.map(|outcome| (outcome.overhead, outcome.left.max(foot))).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        // Only the settings that no cheaper one of the family beats.
        points.dedup_by(|dearer, cheaper| dearer.1 >= cheaper.1);
        line(row, family.name(), colour, points, 3)?;
    }
    area.present()?;
    drop((chart, left, legend, area));
    Ok(svg)
}
