//! Reading access traces as people export them: one request a line, a key and perhaps a size.

mod access_log;
mod fields;
mod layout;
mod text;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, Read};
use std::path::Path;

use access_log::AccessLog;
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

/// Reads the whole of a trace, and says on standard error which lines it left out.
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

/// Gives each request to `take`, and returns a note for each line that was left out.
pub fn stream(
    file: impl Read,
    format: &Format,
    mut take: impl FnMut(Request),
) -> io::Result<Vec<String>> {
    let mut lines = Lines::new(file)?;
    let mut next = || -> io::Result<Option<(u64, Vec<u8>)>> {
        let mut line = Vec::new();
        while lines.read(&mut line)? {
            let is_blank = line.iter().all(|byte| b" \t,;\"\x1a".contains(byte));
            // Excel's `sep=` line only says what is detected anyway.
            let is_hint = lines.number == 1 && line.starts_with(b"sep=");
            if lines.number > format.skip.unwrap_or(0) && !is_blank && !is_hint {
                return Ok(Some((lines.number, line)));
            }
        }
        Ok(None)
    };
    let mut lines = std::iter::from_fn(|| next().transpose()).peekable();
    let (mut closing, mut is_total_a_key) = (None, false);
    let mut lines = std::iter::from_fn(|| match lines.next()? {
        Ok((number, line)) if is_total(&line) && !is_total_a_key && lines.peek().is_none() => {
            closing = Some(format!("line {number} is a total: {}", quoted(&line)));
            None
        }
        line => Some(line.inspect(|(_, line)| is_total_a_key |= is_total(line))),
    });

    let mut first = lines.by_ref().take(SAMPLE).collect::<io::Result<Vec<_>>>()?;
    let no_requests = || io::Error::new(io::ErrorKind::InvalidData, "it holds no requests");
    let sample: Vec<&[u8]> = first.iter().map(|(_, line)| &line[..]).collect();
    sample.first().ok_or_else(no_requests)?;
    let names_columns =
        format.separator.is_some() || format.key_column.is_some() || format.size_column.is_some();
    let mut notes = Vec::new();
    if let Some(mut log) = AccessLog::detect(&sample).filter(|_| !names_columns) {
        for line in first.into_iter().map(Ok).chain(lines) {
            let (number, line) = line?;
            log.parse(&line)
                .map_err(|cause| refusal(number, cause))?
                .into_iter()
                .for_each(&mut take);
        }
        notes.extend((log.skipped > 0).then(|| format!("{} lines name no target", log.skipped)));
    } else {
        let layout = layout::detect(&sample, format)
            .map_err(|(place, cause)| refusal(first[place].0, cause))?;
        let note = |(number, line): (u64, Vec<u8>)| {
            format!("line {number} is a title or a header: {}", quoted(&line))
        };
        notes.extend(first.drain(..layout.heading).map(note));
        first.first().ok_or_else(no_requests)?;
        for line in first.into_iter().map(Ok).chain(lines) {
            let (number, line) = line?;
            take(parse(&line, &layout).map_err(|cause| refusal(number, cause))?);
        }
    }
    notes.extend(closing);
    Ok(notes)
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
    Ok(Request { key: key_of(&fields[layout.key]), size: size.transpose()? })
}

fn key_of(text: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(text)
}

/// Whether its first word is "Total" or "Grand total", as in the last row of a spreadsheet.
fn is_total(line: &[u8]) -> bool {
    let mut words = line.split(|byte| b" \t,;:\"".contains(byte)).filter(|word| !word.is_empty());
    let word = words.find(|word| !word.eq_ignore_ascii_case(b"grand"));
    word.is_some_and(|word| {
        [&b"total"[..], b"totals"].iter().any(|it| word.eq_ignore_ascii_case(it))
    })
}
