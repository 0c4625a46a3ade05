//! For each stream, its lost packets over time and by the length of their burst, as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;

use super::Finding;
use crate::ledger::{Burst, Fate};
use crate::{Nanos, Result};

const WIDTH: u32 = 980;
const LEGEND: u32 = 36;
const PANEL: u32 = 290;
const FONT: (&str, i32) = ("sans-serif", 15);

/// A bar's parts from its foot up, in Okabe and Ito's colours, which colour-blind readers can tell apart.
const FATES: [(Fate, RGBColor, &str); 4] = [
    (Fate::Mended, RGBColor(0, 114, 178), "mended"),
    (Fate::MendedLate, RGBColor(86, 180, 233), "mended with a longer window"),
    (Fate::RepairLost, RGBColor(230, 159, 0), "unmended: repair lost too"),
    (Fate::TooLittleRepair, RGBColor(213, 94, 0), "unmended: too little repair"),
];

/// The longest burst in each class but the last.
const CLASSES: [u64; 6] = [1, 2, 3, 5, 10, 20];

/// About so many bars fill the time.
const BARS: f64 = 60.0;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub fn draw(findings: &[&Finding], duration: Nanos) -> Result<String> {
    let mut svg = String::new();
    let size = (WIDTH, LEGEND + PANEL * findings.len() as u32);
    let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    area.fill(&WHITE)?;
    let (legend, panels) = area.split_vertically(LEGEND);
    for ((_, colour, name), x) in FATES.into_iter().zip([70, 190, 450, 690]) {
        legend.draw(&Rectangle::new([(x, 12), (x + 14, 26)], colour.filled()))?;
        legend.draw_text(name, &FONT.into(), (x + 20, 13))?;
    }
    for (panel, finding) in panels.split_evenly((findings.len(), 1)).iter().zip(findings) {
        draw_stream(panel, finding, (duration as f64 / 1e9).max(0.001))?;
    }
    area.present()?;
    drop((legend, panels, area));
    Ok(svg)
}

fn draw_stream(panel: &Area, finding: &Finding, seconds: f64) -> Result<()> {
    let Finding { stream, ledger, losses, .. } = finding;
    let mended = match stream.cut {
        true => "cut short, so none can be mended".into(),
        false => format!("{} mended", losses.recoverable()),
    };
    let (ssrc, port, lost) = (stream.source.ssrc, stream.source.route.port, losses.lost());
    let sent = ledger.packets() + lost;
    let title = format!("SSRC {ssrc:08x} to port {port}: {lost} of {sent} packets lost, {mended}");
    let panel = panel.titled(&title, ("sans-serif", 18))?;
    let (left, right) = panel.split_horizontally(600);

    let unit = 10f64.powf((seconds / BARS).log10().floor());
    let steps = [1.0, 2.0, 5.0, 10.0].map(|factor| factor * unit);
    let step = steps.into_iter().find(|step| seconds / step <= 1.5 * BARS).unwrap_or(unit);
    let mut bars = vec![[0; 4]; (seconds / step) as usize + 1];
    for burst in &losses.bursts {
        let at = ((burst.time as f64 / 1e9 / step) as usize).min(bars.len() - 1);
        add(&mut bars[at], burst);
    }
    let names = ("Seconds", &format!("Lost packets in each {} s", plain(step))[..]);
    draw_bars(&left, &bars, (0.0, step), names, plain)?;

    let mut bars = [[0; 4]; CLASSES.len() + 1];
    for burst in &losses.bursts {
        add(&mut bars[CLASSES.partition_point(|&longest| longest < burst.length)], burst);
    }
    draw_bars(&right, &bars, (-0.5, 1.0), ("Packets lost in a row", "Lost packets"), class_name)
}

fn add(bar: &mut [u64; 4], burst: &Burst) {
    bar.iter_mut().zip(FATES).for_each(|(part, (fate, ..))| *part += burst.count(fate));
}

fn plain(number: f64) -> String {
    format!("{number:.6}").trim_end_matches('0').trim_end_matches('.').into()
}

fn class_name(class: f64) -> String {
    let class = class.round() as usize;
    let shortest = class.checked_sub(1).map_or(1, |below| CLASSES[below] + 1);
    match CLASSES.get(class) {
        Some(&longest) if longest == shortest => longest.to_string(),
        Some(longest) => format!("{shortest}-{longest}"),
        None => format!("{shortest}+"),
    }
}

/// The first bar begins at `start`, and each is `step` wide.
fn draw_bars(
    area: &Area,
    bars: &[[u64; 4]],
    (start, step): (f64, f64),
    (x_name, y_name): (&str, &str),
    x_label: fn(f64) -> String,
) -> Result<()> {
    let highest = bars.iter().map(|bar| bar.iter().sum()).max().unwrap_or(0).max(4);
    let mut chart = ChartBuilder::on(area)
        .margin(12)
        .x_label_area_size(44)
        .y_label_area_size(58)
        .build_cartesian_2d(
        start..start + step * bars.len() as f64,
        0..highest + highest / 8,
    )?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .max_light_lines(1)
        .disable_x_mesh()
        .y_labels(6)
        .label_style(FONT)
        .x_desc(x_name)
        .y_desc(y_name)
        .x_label_formatter(&|x| x_label(*x))
        .draw()?;
    for (at, bar) in bars.iter().enumerate() {
        let (left, mut foot) = (start + step * at as f64, 0);
        for (&count, (_, colour, _)) in bar.iter().zip(FATES).filter(|(count, _)| **count > 0) {
            let corners = [(left + 0.1 * step, foot), (left + 0.9 * step, foot + count)];
            chart.draw_series([Rectangle::new(corners, colour.filled())])?;
            foot += count;
        }
    }
    Ok(())
}
