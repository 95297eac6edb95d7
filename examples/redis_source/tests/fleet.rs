//! Two processes and a real Redis, which this test starts and stops.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

struct Redis(Child);

impl Drop for Redis {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn processes_share_blocks_and_outlive_redis() {
    let folder = tempfile::tempdir().unwrap();
    let (file, socket) = (folder.path().join("data"), folder.path().join("redis.sock"));
    let mut server = Command::new("redis-server");
    server.args(["--port", "0", "--save", "", "--unixsocket"]).arg(&socket).current_dir(&folder);
    let mut redis = Redis(server.stdout(Stdio::piped()).spawn().expect("this needs redis-server"));
    let mut log = BufReader::new(redis.0.stdout.as_mut().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().to_lowercase().contains("ready to accept")));

    let check = |content: &[u8], report: &str| {
        let mut reader = Command::new(env!("CARGO_BIN_EXE_redis_source"));
        let output =
            reader.arg(&file).arg(format!("--redis=unix://{}", socket.display())).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.stdout == content && said.ends_with(report), "{said}");
    };
    let [old, new] =
        [251, 241].map(|period| (0..5_000_000).map(|n| (n % period) as u8).collect::<Vec<_>>());
    for content in [&old, &new] {
        std::fs::write(&file, content).unwrap();
        check(content, "0 bytes from Redis, 5000000 from the origin\n");
        check(content, "5000000 bytes from Redis, 0 from the origin\n");
    }
    drop(redis);
    check(&new, "\n0 bytes from Redis, 5000000 from the origin\n");
}
