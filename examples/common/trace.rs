//! Reading access traces: one request a line, `KEY` or `KEY SIZE`, plain or gzipped.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub key: u64,
    pub size: Option<u64>,
}

pub fn load(path: &Path) -> io::Result<Vec<Request>> {
    let name =
        |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
    read(path).map_err(name)
}

fn read(path: &Path) -> io::Result<Vec<Request>> {
    let mut file = BufReader::new(File::open(path)?);
    let text: Box<dyn BufRead> = match file.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(BufReader::new(MultiGzDecoder::new(file))),
        _ => Box::new(file),
    };
    let mut requests = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let line = line?;
        let fields: Result<Vec<u64>, _> = line.split_whitespace().map(str::parse).collect();
        match fields.as_deref() {
            Ok([]) => {}
            Ok(&[key]) => requests.push(Request { key, size: None }),
            Ok(&[key, size]) => requests.push(Request { key, size: Some(size) }),
            _ => return Err(io::Error::other(format!("line {number} is not `KEY` or `KEY SIZE`"))),
        }
    }
    if requests.is_empty() {
        return Err(io::Error::other("it holds no requests"));
    }
    Ok(requests)
}
