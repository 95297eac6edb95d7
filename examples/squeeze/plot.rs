//! The run as an SVG.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

use crate::workload::Sample;

const CACHE: RGBColor = RGBColor(0x3b, 0x82, 0xc4);
const BURST: RGBColor = RGBColor(0xe8, 0x9a, 0x3c);
const LIMIT: RGBColor = RGBColor(0xc0, 0x2f, 0x2f);

pub fn draw(path: &Path, limit: u64, samples: &[Sample]) -> Result<(), Box<dyn Error>> {
    let mib = |bytes: u64| bytes as f64 / f64::from(1 << 20);
    let series = |figure: fn(&Sample) -> u64| {
        samples.iter().map(move |sample| (sample.time.as_secs_f64(), mib(figure(sample))))
    };
    let end = samples.last().map_or(1.0, |sample| sample.time.as_secs_f64());
    let top = mib(samples.iter().map(|sample| sample.rss).fold(limit, u64::max)) * 1.08;

    let page = SVGBackend::new(path, (860, 340)).into_drawing_area();
    page.fill(&WHITE)?;
    let (graph, key) = page.split_horizontally(690);
    let mut chart = ChartBuilder::on(&graph)
        .margin(12)
        .x_label_area_size(40)
        .y_label_area_size(56)
        .build_cartesian_2d(0.0..end, 0.0..top)?;
    chart
        .configure_mesh()
        .disable_mesh()
        .label_style(("sans-serif", 16))
        .y_label_formatter(&|mib| format!("{mib:.0}"))
        .x_desc("seconds")
        .y_desc("MiB")
        .draw()?;
    chart.draw_series(AreaSeries::new(series(|s| s.usage + s.burst), 0.0, BURST))?;
    chart.draw_series(AreaSeries::new(series(|s| s.usage), 0.0, CACHE))?;
    chart.draw_series(LineSeries::new(series(|s| s.rss), BLACK.stroke_width(2)))?;
    let ceiling = [(0.0, mib(limit)), (end, mib(limit))];
    chart.draw_series(LineSeries::new(ceiling, LIMIT.stroke_width(2)))?;

    let labels = [("limit", LIMIT), ("RSS", BLACK), ("other memory", BURST), ("cache", CACHE)];
    for (y, (label, color)) in (30..).step_by(28).zip(labels) {
        key.draw(&Rectangle::new([(4, y), (24, y + 12)], color.filled()))?;
        key.draw(&Text::new(label, (32, y), ("sans-serif", 18)))?;
    }
    Ok(page.present()?)
}
