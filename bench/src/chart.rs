//! Latency against throughput, on two logarithmic axes.

use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use peers::load::{Run, Work};

use crate::cluster::{Shape, measure};
use crate::compare::{Summary, openraft};
use crate::memory;
use crate::options::Effort;

const CLIENTS: [u64; 7] = [1, 4, 16, 64, 256, 1024, 4096];

type Measure = fn(u64, Duration) -> Result<Run>;

const SERIES: [(&str, &str, Measure); 3] = [
    ("raft-actor, in memory", "#0072b2", |clients, time| memory::run(Work::Writes, clients, time)),
    ("raft-actor, WAL and TCP", "#009e73", |clients, time| {
        measure(Shape::default(), clients, time)
    }),
    ("openraft, in memory", "#d55e00", |clients, time| openraft(Work::Writes, clients, time)),
];

/// From a thousand to ten million a second.
fn x(per_second: f64) -> f64 {
    70.0 + (per_second.log10() - 3.0) * 165.0
}

/// From 1 µs to 10 ms.
fn y(micros: f64) -> f64 {
    380.0 - micros.log10() * 80.0
}

pub fn draw(path: &Path, effort: Effort) -> Result<()> {
    let mut svg = String::from(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 770 440" font-family="sans-serif" font-size="13">
<rect width="770" height="440" fill="#fff"/>
<text x="70" y="26" font-size="15">Median latency against throughput; each point is labelled with its clients</text>
<text x="400" y="426" text-anchor="middle">commands a second</text>
"##,
    );
    let labels = ["1 k", "10 k", "100 k", "1 M", "10 M"]
        .into_iter()
        .zip(["1 µs", "10 µs", "100 µs", "1 ms", "10 ms"]);
    for (power, (rate, latency)) in (0..).zip(labels) {
        let (x, y) = (x(10_f64.powi(power + 3)), y(10_f64.powi(power)));
        writeln!(svg, r##"<path d="M{x:.0} 60V380M70 {y:.0}H730" stroke="#ddd"/>"##)?;
        writeln!(svg, r#"<text x="{x:.0}" y="400" text-anchor="middle">{rate}</text>"#)?;
        writeln!(svg, r#"<text x="62" y="{:.0}" text-anchor="end">{latency}</text>"#, y + 4.0)?;
    }
    for (row, (name, colour, run)) in SERIES.into_iter().enumerate() {
        writeln!(svg, r#"<g fill="{colour}"><text x="82" y="{}">● {name}</text>"#, 82 + 19 * row)?;
        let mut line = String::new();
        for clients in CLIENTS {
            let median = Summary::measure(effort, |time| run(clients, time))?.median;
            let (x, y) = (x(median.per_second), y(median.p50_us));
            write!(line, "{x:.0},{y:.0} ")?;
            writeln!(svg, r#"<circle cx="{x:.0}" cy="{y:.0}" r="3.5"/>"#)?;
            writeln!(
                svg,
                r#"<text x="{:.0}" y="{:.0}" font-size="10">{clients}</text>"#,
                x + 5.0,
                y + 13.0
            )?;
        }
        writeln!(
            svg,
            r#"<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/></g>"#
        )?;
    }
    Ok(std::fs::write(path, svg + "</svg>\n")?)
}
