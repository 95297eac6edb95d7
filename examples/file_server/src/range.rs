//! The `Range` header.

use std::ops::Range;

/// The bytes that `header` asks for of a file of `size`. They are empty if it cannot be satisfied.
/// `None` means a form that a server may ignore, such as several ranges.
pub fn parse(header: &str, size: u64) -> Option<Range<u64>> {
    let (unit, range) = header.split_once('=')?;
    let (first, last) =
        range.trim().split_once('-').filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(u64::MAX))
    };
    if first.is_empty() {
        // A suffix of an empty file is all of it, which `Content-Range` has no way to say.
        let length = number(last).filter(|&length| size > 0 || length == 0)?;
        return Some(size.saturating_sub(length)..size);
    }
    let (first, last) = (number(first)?, if last.is_empty() { u64::MAX } else { number(last)? });
    (first <= last).then(|| first..last.saturating_add(1).min(size))
}
