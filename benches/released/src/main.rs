//! Our speed against that of another build of this program, whose path is the first argument.
//!
//! One program cannot hold both builds, since each brings a global allocator. So each case runs in
//! a process of either build, and the two take turns.

mod cases;

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

#[global_allocator]
static ALLOC: bellows_cache::Allocator = bellows_cache::Allocator::new();

/// A process keeps its luck with addresses and seeds for life, so several pairs are needed.
const PAIRS: usize = 5;
const ROUNDS_PER_PAIR: usize = 7;

/// A process that runs one round of its case for each line of input, and prints the seconds.
struct Runner(Child);

impl Runner {
    fn start(program: &Path, case: &str) -> Self {
        let mut command = Command::new(program);
        command.args(["--case", case]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut runner = Self(command.spawn().unwrap());
        runner.round();
        runner
    }

    fn round(&mut self) -> f64 {
        writeln!(self.0.stdin.as_mut().unwrap()).unwrap();
        let line = BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next();
        line.expect("it ends only with its input").unwrap().parse().unwrap()
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}

fn compare(other: &Path, case: &str) {
    let mut ratios = Vec::new();
    for _ in 0..PAIRS {
        let own = std::env::current_exe().unwrap();
        let [mut ours, mut theirs] = [&own, other].map(|program| Runner::start(program, case));
        ratios.extend((0..ROUNDS_PER_PAIR).map(|_| theirs.round() / ours.round()));
    }
    ratios.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|quarter| ratios[ratios.len() * quarter / 4]);
    println!("| {case} | {median:.2}× | {low:.2}× to {high:.2}× |");
}

fn main() {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match &Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["--case", name] => {
            let (_, set_up) = cases::all().find(|(own, _)| own == name).expect("a case's name");
            let mut round = set_up();
            std::io::stdin().lines().for_each(|_| println!("{}", round()));
            // Freeing millions of values would only delay the end.
            std::mem::forget(round);
        }
        [other, only] => {
            println!("| Case, threads | Speed | The middle half of the rounds |\n|---|--:|--:|");
            let wanted = cases::all().filter(|(name, _)| name.contains(only));
            wanted.for_each(|(name, _)| compare(other.as_ref(), &name));
        }
        _ => {
            eprintln!("start this with benches/released/run");
            std::process::exit(2);
        }
    }
}
