//! An axum server with a cache of structs and a hungry route, under `wrk` on loopback.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Path, State};
use axum::routing::get;
use bellows_cache::{Cache, Governor};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::harness::{Peer, heading, median, row};
use crate::values::{self, Row};
use crate::{Options, kernel, workload};

const LIMIT: u64 = 512 << 20;
const BODY: usize = 4000;
const KEYS: f64 = 200_000.0;
const SKEW: i32 = 3;
const CONNECTIONS: u32 = 128;
const BURSTS: u32 = 3;
const BURST_EVERY: Duration = Duration::from_secs(10);

type Rows = Cache<u64, Arc<Row>>;

pub fn run(options: &Options) {
    if let Some(case) = &options.case {
        return serve(case.parse().ok());
    }
    let survives = |percent: &u64| {
        let server = Server::start(&percent.to_string());
        server.load(Duration::from_secs(1), None);
        server.get("/hungry");
        // The peak creeps up a little in a longer run.
        server.figures()[2] < LIMIT as f64 * 0.99
    };
    let percent = (1..48).rev().find(survives).unwrap();
    let top_rate = Server::start("governed").load(Duration::from_secs(3), None)[0];
    let cases = ["governed".to_owned(), percent.to_string()];
    let round = |_| cases.each_ref().map(|case| measure(case, top_rate / 2.0));
    let runs: Vec<_> = (0..options.rounds).map(round).collect();

    let title = format!("An axum server whose top rate is {top_rate:.0} requests a second");
    heading(&title, &["Cache", "Rate", "p99", "p99.9", "Hits", "Peak RSS", "p99.9 against fixed"]);
    for (place, name) in ["governed", &format!("fixed at {percent}%")].into_iter().enumerate() {
        let figure = |column: usize| median(runs.iter().map(|run| run[place][column]));
        let peak = runs.iter().map(|run| run[place][4]).fold(0.0, f64::max);
        let cells = [
            format!("{:.0}", figure(0)),
            format!("{:.1} ms", figure(1) / 1e3),
            format!("{:.1} ms", figure(2) / 1e3),
            format!("{:.1}%", figure(3) * 100.0),
            format!("{:.1}%", peak * 100.0 / LIMIT as f64),
            format!("{:.2}×", median(runs.iter().map(|run| run[place][2] / run[1][2]))),
        ];
        row(name, cells);
    }
}

/// The rate, the p99 and the p99.9 in microseconds, the hit ratio, and the peak RSS.
fn measure(case: &str, rate: f64) -> Vec<f64> {
    let server = Server::start(case);
    let (before, start) = (server.figures(), Instant::now() + Duration::from_millis(500));
    let mut figures = std::thread::scope(|scope| {
        let load = scope.spawn(|| server.load(BURST_EVERY * BURSTS, Some(rate)));
        for burst in 0..BURSTS {
            std::thread::sleep(
                (start + BURST_EVERY * burst).saturating_duration_since(Instant::now()),
            );
            server.get("/hungry");
        }
        load.join().unwrap()
    });
    let after = server.figures();
    let [hits, misses] = [0, 1].map(|place| after[place] - before[place]);
    figures.extend([hits / (hits + misses), after[2]]);
    figures
}

struct Server {
    _process: Peer,
    address: String,
}

impl Server {
    fn start(case: &str) -> Self {
        let mut process = Peer::start("server", case);
        Self { address: process.next_line(), _process: process }
    }

    fn get(&self, path: &str) -> String {
        let (mut socket, mut answer) = (TcpStream::connect(&self.address).unwrap(), String::new());
        write!(socket, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        socket.read_to_string(&mut answer).unwrap();
        answer
    }

    /// Hits, misses and the peak RSS.
    fn figures(&self) -> Vec<f64> {
        last_numbers(&self.get("/figures"))
    }

    /// Runs `wrk`, at about `rate` or flat out, and returns the rate, the p99 and the p99.9.
    fn load(&self, time: Duration, rate: Option<f64>) -> Vec<f64> {
        let mut script = tempfile::NamedTempFile::new().unwrap();
        let pause = rate.map_or(String::new(), |rate| {
            let most = 2000.0 * f64::from(CONNECTIONS) / rate;
            format!("function delay() return math.random() * {most} end")
        });
        let text = format!(
            r#"{pause}
            function request()
              local key = math.floor(math.random() ^ {SKEW} * {KEYS})
              return "GET /rows/" .. key .. " HTTP/1.1\r\nHost: bench\r\n\r\n"
            end
            function done(run, latency)
              assert(run.errors.status + run.errors.read + run.errors.timeout == 0)
              print(run.requests / run.duration * 1e6, latency:percentile(99), latency:percentile(99.9))
            end"#
        );
        script.write_all(text.as_bytes()).unwrap();
        let output = Command::new("wrk")
            .args(["-t1", &format!("-c{CONNECTIONS}"), &format!("-d{}", time.as_secs()), "-s"])
            .arg(script.path())
            .arg(format!("http://{}", self.address))
            .output()
            .expect("this benchmark needs `wrk`");
        last_numbers(&String::from_utf8_lossy(&output.stdout))
    }
}

fn last_numbers(text: &str) -> Vec<f64> {
    text.lines().last().unwrap().split_whitespace().map(|word| word.parse().expect(text)).collect()
}

/// Serves from a warm cache that is governed, or takes `percent` of the limit.
fn serve(percent: Option<u64>) {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_io().build().unwrap();
    let rows = match percent {
        Some(percent) => Rows::builder().max_size(LIMIT * percent / 100),
        None => Rows::builder().governor(&Governor::builder().limit(LIMIT).start().unwrap()),
    };
    let (rows, mut random) = (rows.build().unwrap(), SmallRng::seed_from_u64(0));
    for _ in 0..KEYS as u64 * 3 {
        let key = (random.random::<f64>().powi(SKEW) * KEYS) as u64;
        rows.get_or_insert_with(key, || values::row(BODY));
    }
    let cached = async |State(rows): State<Rows>, Path(key): Path<u64>| {
        let row = rows.get_or_insert_async(key, async { values::row(BODY) }).await;
        format!("{} {} {}\n", row.name, row.tags.join(","), row.body.len())
    };
    let hungry = async || {
        let take = || workload::take_burst(LIMIT, 0.5, false, &0.into()).len().to_string();
        tokio::task::spawn_blocking(take).await.unwrap()
    };
    let figures = async |State(rows): State<Rows>| {
        format!("{} {} {}", rows.stats().hits, rows.stats().misses, kernel::peak_rss())
    };
    let app = axum::Router::new()
        .route("/rows/{key}", get(cached))
        .route("/hungry", get(hungry))
        .route("/figures", get(figures));
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        println!("{}", listener.local_addr().unwrap());
        axum::serve(listener, app.with_state(rows)).await.unwrap();
    });
}
