//! Timing, medians, child processes and tables.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Barrier;
use std::time::Instant;

use crate::Options;

pub fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures: Vec<f64> = figures.into_iter().collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// The median of `ratios`. It is called a tie unless three quarters of them lie on one side of 1.
pub fn lead(ratios: impl Iterator<Item = f64>) -> String {
    let ratios = Vec::from_iter(ratios);
    let ahead = ratios.iter().filter(|&&ratio| ratio > 1.0).count();
    let is_clear = ahead.max(ratios.len() - ahead) * 4 >= ratios.len() * 3;
    format!("{:.2}×{}", median(ratios), if is_clear { "" } else { ", a tie" })
}

/// The seconds from when all `threads` start `work` until the last ends.
pub fn time_threads(threads: usize, work: impl Fn(usize) + Sync) -> f64 {
    // New threads tend to take the cores in turn, so two contenders would each keep to one. On a
    // shared host, one core can be a third slower than another for seconds.
    if threads == 1 {
        let start = Instant::now();
        work(0);
        return start.elapsed().as_secs_f64();
    }
    let (barrier, work) = (&Barrier::new(threads), &work);
    std::thread::scope(|scope| {
        let run = |thread| {
            scope.spawn(move || {
                barrier.wait();
                let start = Instant::now();
                work(thread);
                (start, Instant::now())
            })
        };
        let running: Vec<_> = (0..threads).map(run).collect();
        let (starts, ends): (Vec<_>, Vec<_>) =
            running.into_iter().map(|t| t.join().unwrap()).unzip();
        (*ends.iter().max().unwrap() - *starts.iter().min().unwrap()).as_secs_f64()
    })
}

/// Something that can be timed again and again.
pub type Contender<'a> = Box<dyn FnMut() -> f64 + 'a>;

/// Runs the contenders in turn, once to warm up and then `rounds` times, so that a noisy moment
/// hits them alike. Returns each round's figures.
pub fn alternate(options: &Options, contenders: &mut [Contender<'_>]) -> Vec<Vec<f64>> {
    let round = |_| contenders.iter_mut().map(|run| run()).collect();
    (0..=options.rounds).map(round).collect::<Vec<_>>().split_off(1)
}

/// Runs one case of `benchmark` in a fresh process, and returns the figures that it prints.
pub fn in_child(options: &Options, benchmark: &str, case: &str) -> Vec<f64> {
    let output = Command::new(std::env::current_exe().unwrap())
        .args([benchmark, "--case", case, "--traces"])
        .arg(&options.traces)
        .output()
        .unwrap();
    assert!(output.status.success(), "{case}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).split_whitespace().map(|n| n.parse().unwrap()).collect()
}

/// One case of a benchmark in a process that stays, and is ended when this is dropped.
pub struct Peer(Child, BufReader<ChildStdout>);

impl Peer {
    pub fn start(benchmark: &str, case: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([benchmark, "--case", case]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let output = BufReader::new(process.stdout.take().unwrap());
        Self(process, output)
    }

    pub fn next_line(&mut self) -> String {
        (&mut self.1).lines().next().expect("it does not end by itself").unwrap()
    }

    pub fn ask(&mut self, question: &str) -> f64 {
        writeln!(self.0.stdin.as_mut().unwrap(), "{question}").unwrap();
        self.next_line().parse().unwrap()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

/// The child's side of [`in_child`].
pub fn report_to_parent(figures: &[f64]) {
    figures.iter().for_each(|figure| println!("{figure}"));
}

pub fn heading(title: &str, columns: &[&str]) {
    println!(
        "\n### {title}\n\n| {} |\n|---|{}",
        columns.join(" | "),
        "--:|".repeat(columns.len() - 1)
    );
}

pub fn row(name: &str, cells: impl IntoIterator<Item = String>) {
    println!("| {name} | {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}

/// Counts of durations, to two significant digits.
pub struct Latencies(hdrhistogram::Histogram<u64>);

impl Latencies {
    pub fn new() -> Self {
        Self(hdrhistogram::Histogram::new_with_max(60_000_000_000, 2).unwrap())
    }

    pub fn time(&mut self, operation: impl FnOnce()) {
        let start = Instant::now();
        operation();
        self.0.saturating_record(start.elapsed().as_nanos() as u64);
    }

    pub fn add(&mut self, other: &Self) {
        self.0.add(&other.0).unwrap();
    }

    /// In nanoseconds.
    pub fn quantile(&self, share: f64) -> f64 {
        self.0.value_at_quantile(share) as f64
    }
}
