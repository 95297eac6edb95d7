//! The curves as an SVG.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

use crate::Results;

const COLORS: [RGBColor; 4] = [
    RGBColor(0x77, 0x77, 0x77),
    RGBColor(0xe8, 0x9a, 0x3c),
    RGBColor(0x3a, 0x9d, 0x5d),
    RGBColor(0x3b, 0x82, 0xc4),
];

pub fn draw(path: &Path, results: &Results) -> Result<(), Box<dyn Error>> {
    // Sizes are drawn by their logarithm, so that the ticks fall on powers of two.
    let place = |size: u64| (size.max(1) as f64).log2();
    let (first, last) = (results.rows[0].0, results.rows[results.rows.len() - 1].0);
    let page = SVGBackend::new(path, (860, 440)).into_drawing_area();
    page.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&page)
        .margin(24)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(place(first) - 0.2..place(last) + 0.2, 0.0..100.0)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 16))
        .x_label_formatter(&|power| results.show(power.exp2().round() as u64))
        .y_label_formatter(&|percent| format!("{percent:.0}%"))
        .x_desc(format!("cache size in {}", results.unit()))
        .y_desc("hits")
        .draw()?;
    for (column, (policy, color)) in
        results.policies.iter().zip(COLORS.into_iter().cycle()).enumerate()
    {
        let points = results.rows.iter().map(|(size, hits)| (place(*size), hits[column]));
        let line = LineSeries::new(points, color.stroke_width(2)).point_size(2);
        let sample = move |(x, y)| PathElement::new([(x, y), (x + 20, y)], color.stroke_width(2));
        chart.draw_series(line)?.label(policy.to_string()).legend(sample);
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .draw()?;
    Ok(page.present()?)
}
