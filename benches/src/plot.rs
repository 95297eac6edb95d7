//! A chart of bars, in groups of one for each cache.

use std::path::Path;

use plotters::prelude::*;

const COLORS: [RGBColor; 5] = [
    RGBColor(0x3b, 0x82, 0xc4),
    RGBColor(0xe8, 0x9a, 0x3c),
    RGBColor(0x3a, 0x9d, 0x5d),
    RGBColor(0x9b, 0x6b, 0xb3),
    RGBColor(0x77, 0x77, 0x77),
];

/// Each group is its name and a figure for each of `caches`.
pub fn bars(path: &Path, unit: &str, caches: &[&str], groups: &[(String, Vec<f64>)]) {
    let figures = || groups.iter().flat_map(|(_, figures)| figures).copied();
    let (lowest, highest) = (figures().fold(0.0, f64::min), figures().fold(0.0, f64::max));
    let page = SVGBackend::new(path, (1100, 420)).into_drawing_area();
    page.fill(&WHITE).unwrap();
    let mut chart = ChartBuilder::on(&page)
        .margin(16)
        .x_label_area_size(32)
        .y_label_area_size(56)
        .build_cartesian_2d(-0.5..groups.len() as f64 - 0.5, lowest * 1.05..highest * 1.2)
        .unwrap();
    let name = |place: &f64| {
        let group = groups.get(*place as usize).filter(|_| place.fract() == 0.0);
        group.map_or(String::new(), |group| group.0.clone())
    };
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh().max_light_lines(0).label_style(("sans-serif", 14));
    mesh.x_labels(groups.len() + 1).x_label_formatter(&name).y_desc(unit).draw().unwrap();
    let width = 0.8 / caches.len() as f64;
    for (cache, (label, color)) in caches.iter().zip(COLORS).enumerate() {
        let bar = |(place, (_, figures)): (usize, &(String, Vec<f64>))| {
            let left = place as f64 - 0.4 + cache as f64 * width;
            Rectangle::new([(left, 0.0), (left + width, figures[cache])], color.filled())
        };
        let sample = move |(x, y)| Rectangle::new([(x, y - 5), (x + 12, y + 5)], color.filled());
        chart.draw_series(groups.iter().enumerate().map(bar)).unwrap().label(*label).legend(sample);
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperRight).label_font(("sans-serif", 15));
    legend.background_style(WHITE).draw().unwrap();
    page.present().unwrap();
}
