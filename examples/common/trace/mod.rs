//! Reading access traces as people export them: one request a line, a key and perhaps a size.

mod fields;
mod layout;
mod text;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, Read};
use std::path::Path;

use fields::Separator;
use text::{Lines, refusal};

/// The lines from which the layout is worked out.
const SAMPLE: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// A hash of the key's text.
    pub key: u64,
    pub size: Option<u64>,
}

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Trace format")]
pub struct Format {
    /// The keys' column, by number from 1 or by name [default: the header's, or the first]
    #[arg(long, value_name = "COLUMN")]
    pub key_column: Option<String>,
    /// The column of sizes in bytes, or "none" [default: the header's, or the second of two]
    #[arg(long, value_name = "COLUMN")]
    pub size_column: Option<String>,
    /// What separates the columns [default: detected]
    #[arg(long)]
    pub separator: Option<Separator>,
    /// Lines before the first request [default: detected]
    #[arg(long, value_name = "LINES")]
    pub skip: Option<u64>,
}

/// Reads the whole of a trace, and says on standard error what it took for a title or a header.
pub fn load(path: &Path, format: &Format) -> io::Result<Vec<Request>> {
    let mut requests = Vec::new();
    let outcome =
        std::fs::File::open(path).and_then(|file| stream(file, format, |r| requests.push(r)));
    outcome.map_err(|error| naming(path, &error))?.iter().for_each(|note| eprintln!("{note}"));
    Ok(requests)
}

pub fn naming(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Gives each request to `take`, and returns a note for each line taken for a title or a header.
pub fn stream(
    file: impl Read,
    format: &Format,
    mut take: impl FnMut(Request),
) -> io::Result<Vec<String>> {
    let (mut lines, mut line, mut first) = (Lines::new(file)?, Vec::new(), Vec::new());
    let is_blank = |line: &[u8]| line.iter().all(|byte| b" \t,;\"\x1a".contains(byte));
    while first.len() < SAMPLE && lines.read(&mut line)? {
        // Excel's `sep=` line only says what is detected anyway.
        let is_hint = lines.number == 1 && line.starts_with(b"sep=");
        if lines.number > format.skip.unwrap_or(0) && !is_blank(&line) && !is_hint {
            first.push((lines.number, line.clone()));
        }
    }
    let no_requests = || io::Error::new(io::ErrorKind::InvalidData, "it holds no requests");
    let sample: Vec<&[u8]> = first.iter().map(|(_, line)| &line[..]).collect();
    sample.first().ok_or_else(no_requests)?;
    let layout =
        layout::detect(&sample, format).map_err(|(place, cause)| refusal(first[place].0, cause))?;
    let (heading, requests) = first.split_at(layout.heading);
    requests.first().ok_or_else(no_requests)?;

    for (number, line) in requests {
        take(parse(line, &layout).map_err(|cause| refusal(*number, cause))?);
    }
    while lines.read(&mut line)? {
        if !is_blank(&line) {
            take(parse(&line, &layout).map_err(|cause| refusal(lines.number, cause))?);
        }
    }
    let note = |(number, line): &(u64, Vec<u8>)| {
        format!("line {number} is a title or a header: {}", quoted(line))
    };
    Ok(heading.iter().map(note).collect())
}

/// Short, and with control characters escaped.
fn quoted(text: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(text).chars().take(60).collect::<String>())
}

fn parse(line: &[u8], layout: &layout::Layout) -> Result<Request, String> {
    let fields = layout.separator.split(line)?;
    let needed = layout.key.max(layout.size.unwrap_or(0)) + 1;
    if !(needed..=layout.width).contains(&fields.len()) || fields[layout.key].is_empty() {
        let found = fields.iter().filter(|field| !field.is_empty()).count();
        return Err(format!(
            "{} has {found} fields, where other lines have {}; see --separator",
            quoted(line),
            layout.width
        ));
    }
    let size = layout.size.map(|column| {
        let advice = "is not a size in plain bytes; see --size-column and --separator";
        fields::size(&fields[column]).ok_or_else(|| format!("{} {advice}", quoted(&fields[column])))
    });
    let key = BuildHasherDefault::<DefaultHasher>::new().hash_one(&fields[layout.key]);
    Ok(Request { key, size: size.transpose()? })
}
