//! Cutting a line into fields, and reading a size.

use std::borrow::Cow;

use bytesize::ByteSize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Separator {
    Tab,
    Semicolon,
    Comma,
    /// Any run of spaces and tabs
    Space,
    /// The whole line is the key
    None,
}

impl Separator {
    fn is(self, byte: u8) -> bool {
        matches!(
            (self, byte),
            (Self::Tab | Self::Space, b'\t')
                | (Self::Semicolon, b';')
                | (Self::Comma, b',')
                | (Self::Space, b' ')
        )
    }

    /// The trimmed fields, quoted as in CSV, without any empty ones at the end.
    pub fn split(self, line: &[u8]) -> Result<Vec<Cow<'_, [u8]>>, &'static str> {
        let (mut fields, mut rest) = (Vec::new(), line.trim_ascii_end());
        while !rest.is_empty() {
            let is_padding = |byte: &&u8| {
                matches!(byte, b' ' | b'\t') && (self == Self::Space || !self.is(**byte))
            };
            rest = &rest[rest.iter().take_while(is_padding).count()..];
            let quoted = if self != Self::None && rest.starts_with(b"\"") {
                Some(unquote(&mut rest)?)
            } else {
                None
            };
            let end = rest.iter().position(|&byte| self.is(byte)).unwrap_or(rest.len());
            fields.push(match (quoted, rest[..end].trim_ascii_end()) {
                (None, field) => Cow::Borrowed(field),
                (Some(field), []) => Cow::Owned(field),
                _ => return Err("text follows a closing quote"),
            });
            rest = rest.get(end + 1..).unwrap_or_default();
        }
        while fields.pop_if(|field| field.is_empty()).is_some() {}
        Ok(fields)
    }
}

/// Takes a quoted field off the front of `rest`.
fn unquote(rest: &mut &[u8]) -> Result<Vec<u8>, &'static str> {
    let mut field = Vec::new();
    while let [b'"', inside @ ..] = *rest {
        let end = inside.iter().position(|&byte| byte == b'"').ok_or("a quote is not closed")?;
        *rest = &inside[end + 1..];
        field.extend_from_slice(&inside[..end + usize::from(rest.starts_with(b"\""))]);
    }
    Ok(field.trim_ascii().to_vec())
}

/// A whole number of bytes, perhaps with an exponent, or a size with a unit. A field that was
/// quoted, and so is owned, may have commas between its thousands. Otherwise `1,234` and `1.234` are
/// refused, since either mark can be a decimal point.
#[expect(clippy::ptr_arg, reason = "the variant tells whether it was quoted")]
pub fn size(field: &Cow<'_, [u8]>) -> Option<u64> {
    let text = str::from_utf8(field).ok()?;
    if let (Cow::Owned(_), Some((first, rest))) = (field, text.split_once(','))
        && (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && rest.strip_suffix(".00").unwrap_or(rest).split(',').all(|group| group.len() == 3)
    {
        return size(&Cow::Borrowed(text.replace(',', "").as_bytes()));
    }
    let whole = [".0", ".00", ",0", ",00"].iter().find_map(|zeros| text.strip_suffix(zeros));
    let with_unit =
        || Some(text.parse::<ByteSize>().ok().filter(|_| text.ends_with(char::is_alphabetic))?.0);
    let with_exponent = || {
        let number = text.parse::<f64>().ok().filter(|_| text.contains(['e', 'E']))?;
        (number >= 0.0 && number < u64::MAX as f64 && number.fract() == 0.0)
            .then_some(number as u64)
    };
    whole.unwrap_or(text).parse().ok().or_else(with_unit).or_else(with_exponent)
}
