//! What `cargo bench` runs. Arguments after `--` go to the benchmarks, and may name some of them.

use std::process::{Command, ExitCode};

fn main() -> std::io::Result<ExitCode> {
    let mut arguments = Vec::from_iter(std::env::args().skip(1));
    // Cargo leaves this out when it runs all targets as tests.
    if arguments.pop_if(|last| last == "--bench").is_none() {
        return Ok(ExitCode::SUCCESS);
    }
    let wants_rocksdb = arguments.pop_if(|last| last == "rocksdb").is_some();
    let package = if wants_rocksdb { "bellows-rocksdb-bench" } else { "bellows-benches" };
    let mut cargo = Command::new(env!("CARGO"));
    let status =
        cargo.args(["run", "--release", "--package", package, "--"]).args(arguments).status()?;
    Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
