//! A file as lines of bytes, whatever its compression, encoding and line endings.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

const LONGEST_LINE: usize = 64 << 10;

pub struct Lines<'a> {
    text: Box<dyn BufRead + 'a>,
    /// Of the line last read.
    pub number: u64,
    after_return: bool,
}

pub fn refusal(line: u64, cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("line {line}: {cause}"))
}

impl<'a> Lines<'a> {
    pub fn new(file: impl Read + 'a) -> io::Result<Self> {
        let mut bytes: Box<dyn BufRead> = Box::new(BufReader::new(file));
        if bytes.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
            bytes = Box::new(BufReader::new(MultiGzDecoder::new(bytes)));
        }
        // UTF-16 with no byte-order mark. Any 8-bit encoding passes as it is: keys need no decoding.
        let unmarked = match bytes.fill_buf()? {
            [1..=127, 0, 1..=255, 0, ..] => Some(UTF_16LE),
            [0, 1..=127, 0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        let decoded = decoder.encoding(unmarked).utf8_passthru(true).strip_bom(true).build(bytes);
        Ok(Self { text: Box::new(BufReader::new(decoded)), number: 0, after_return: false })
    }

    /// Reads the next line into `line`, and returns whether there was one.
    pub fn read(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        line.clear();
        self.number += 1;
        loop {
            let ahead = self.text.fill_buf().map_err(|error| refusal(self.number, error))?;
            if std::mem::take(&mut self.after_return) && ahead.starts_with(b"\n") {
                self.text.consume(1);
                continue;
            }
            let end = ahead.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            line.extend_from_slice(&ahead[..end.unwrap_or(ahead.len())]);
            let (ending, taken) = (end.map(|at| ahead[at]), end.map_or(ahead.len(), |at| at + 1));
            self.text.consume(taken);
            self.after_return = ending == Some(b'\r');
            match ending {
                _ if line.len() > LONGEST_LINE => {
                    return Err(refusal(self.number, "it is over 64 KiB long"));
                }
                Some(0) => {
                    return Err(refusal(
                        self.number,
                        "it has a NUL byte; this is not UTF-8 or UTF-16 text",
                    ));
                }
                Some(_) => return Ok(true),
                None if taken == 0 => return Ok(!line.is_empty()),
                None => {}
            }
        }
    }
}
