//! Reads a governor's and a cache's settings from the TOML file that is named, or from a sample.

use bellows_cache::settings::{CacheSettings, GovernorSettings};
use bellows_cache::{Cache, Governor};

const SAMPLE: &str = r#"
[governor]
limit = "512MiB"

[rows]
max_size = "100 MB"
policy = "SLRU"
time_to_live = "30s"
"#;

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Config {
    governor: GovernorSettings,
    rows: CacheSettings,
}

fn run() -> Result<(), Box<dyn std::error::Error>> {
    let text = std::env::args().nth(1).map_or(Ok(SAMPLE.into()), std::fs::read_to_string)?;
    let config: Config = toml::from_str(&text)?;
    let governor = Governor::builder().settings(&config.governor).start()?;
    let rows =
        Cache::<u64, Vec<u8>>::builder().governor(&governor).settings(&config.rows).build()?;
    println!("{rows:?}");
    Ok(())
}

fn main() -> std::process::ExitCode {
    run().inspect_err(|error| eprintln!("{error}")).map_or(2.into(), |()| 0.into())
}
