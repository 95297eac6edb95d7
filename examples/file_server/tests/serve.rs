//! The server, over real HTTP on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

struct Server(Child, String);

impl Server {
    fn start(root: &str, environment: &[(&str, &str)]) -> Self {
        let mut child = Command::new(env!("CARGO_BIN_EXE_file_server"))
            .args([root, "--listen", "127.0.0.1:0", "--limit", "256MiB", "--block-size", "4"])
            .args(["--name", "a\"} 1\nforged"])
            .env_clear()
            .envs(environment.iter().copied())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next();
        Self(child, line.unwrap().unwrap().rsplit('/').next().unwrap().to_owned())
    }

    fn get(&self, path: &str, range: &str) -> (u16, String) {
        let range = if range.is_empty() { String::new() } else { format!("Range: {range}\r\n") };
        request(&self.1, &format!("GET {path}"), &range, "")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

fn request(address: &str, line: &str, headers: &str, body: &str) -> (u16, String) {
    let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    let common = format!("Host: {address}\r\nConnection: close\r\nContent-Length: {}", body.len());
    write!(socket, "{line} HTTP/1.1\r\n{headers}{common}\r\n\r\n{body}").unwrap();
    socket.read_to_string(&mut answer).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

fn check_ranges(server: &Server) {
    for (range, status, body) in [
        ("", 200, "0123456789"),
        ("bytes=2-8", 206, "2345678"),
        ("bytes=7-", 206, "789"),
        ("bytes=-2", 206, "89"),
        ("bytes=8-99999999999999999999999", 206, "89"),
        ("bytes=10-", 416, ""),
        ("bytes=-0", 416, ""),
        ("bytes=5-2", 200, "0123456789"),
        ("bytes=0-1,4-5", 200, "0123456789"),
    ] {
        assert_eq!(server.get("/files/ten%20digits", range), (status, body.into()), "{range}");
    }
    assert_eq!(server.get("/files/absent", "").0, 404);
}

#[test]
fn serves_a_directory_and_nothing_outside_it() {
    let folder = tempfile::tempdir().unwrap();
    let (root, outside) = (folder.path().join("root"), folder.path().join("outside"));
    std::fs::create_dir_all(root.join("sub")).unwrap();
    std::fs::write(root.join("ten digits"), "0123456789").unwrap();
    std::fs::write(root.join("empty"), "").unwrap();
    std::fs::write(&outside, "private").unwrap();
    std::os::unix::fs::symlink(&outside, root.join("link")).unwrap();
    let mut server = Server::start(root.to_str().unwrap(), &[]);
    check_ranges(&server);
    assert_eq!(server.get("/files/empty", ""), (200, String::new()));
    for path in [
        "../outside",
        "%2e%2e/outside",
        "sub/..%2f..%2foutside",
        "link",
        "sub",
        outside.to_str().unwrap(),
    ] {
        assert_eq!(server.get(&format!("/files/{path}"), "").0, 404, "{path}");
    }

    assert_eq!(server.get("/work/1", ""), (200, format!("{}\n", (1u64 << 16) * ((1 << 17) - 1))));
    assert_eq!((server.get("/work/500", "").0, server.get("/work/5000", "").0), (503, 400));

    let metrics = server.get("/metrics", "").1;
    for line in [
        "bellows_governor_limit_bytes 268435456",
        r#"bellows_page_requests_total{cache="a\"} 1\nforged"} 1"#,
        r#"bellows_cache_entries{cache="a\"} 1\nforged"} 3"#,
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in\n{metrics}");
    }
    let mut log = BufReader::new(server.0.stderr.take().unwrap()).lines();
    assert!(
        log.next().unwrap().unwrap().contains("memory limit limit=268435456 source=configured")
    );
}

#[test]
fn serves_a_bucket() {
    let address =
        std::env::var("BELLOWS_TEST_S3").expect("run this through `scripts/test-services`");
    assert_eq!(request(&address, "PUT /served", "", "").0, 200);
    assert_eq!(
        request(&address, "PUT /served/ten%20digits", "x-amz-acl: public-read\r\n", "0123456789").0,
        200
    );
    let endpoint = format!("http://{address}");
    let environment = [
        ("AWS_ENDPOINT", &*endpoint),
        ("AWS_ALLOW_HTTP", "true"),
        ("AWS_REGION", "us-east-1"),
        ("AWS_ACCESS_KEY_ID", "dummy"),
        ("AWS_SECRET_ACCESS_KEY", "dummy"),
    ];
    check_ranges(&Server::start("s3://served", &environment));
}
