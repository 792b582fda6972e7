//! Sizes, scores and text files as people write them.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::str::FromStr;

use crate::{Error, Result, Score};

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const MAX_TEXT: u64 = 64 << 20;
const MAX_PRINTABLE: usize = 1024;

/// Takes `4096`, `8k`, `1.5GiB` or `2 TB`. All units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || format!("{text:?} is not a size: give bytes, or a number and k, M, G or T");
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let names = |unit: &&str| {
        let full = unit.to_ascii_lowercase();
        [full[..1].to_string(), full.replace('i', ""), full]
    };
    let power = UNITS.iter().position(|known| names(known).iter().any(|name| name == unit));
    let power = power.or(unit.is_empty().then_some(0)).ok_or_else(wrong)?;
    let (whole, fraction) = number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
    if power == 0 && !fraction.is_empty() {
        return Err(wrong());
    }
    let digits: u64 = format!("{whole}{fraction}").parse().map_err(|_| wrong())?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or_else(wrong)?;
    let bytes = (u128::from(digits) << (10 * power)) / divisor;
    bytes.try_into().map_err(|_| format!("{text:?} is too large"))
}

/// Gives `512 B` or `1.5 GiB`.
pub fn show_size(bytes: u64) -> String {
    match bytes.max(1).ilog2() as usize / 10 {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}", bytes as f64 / (1u64 << (10 * power)) as f64, UNITS[power]),
    }
}

/// Text from the other side, made safe for a terminal or a log.
pub fn printable(text: &str) -> String {
    text.chars().take(MAX_PRINTABLE).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect()
}

/// Takes 40 hex digits in either case, with or without a label such as `vac:`.
impl FromStr for Score {
    type Err = Error;

    fn from_str(text: &str) -> Result<Score, Error> {
        let digits = match text.split_once(':') {
            Some((label, digits)) if label.bytes().all(|b| b.is_ascii_alphanumeric()) => digits,
            _ => text,
        };
        let mut bytes = [0; Score::LEN];
        match hex::decode_to_slice(digits, &mut bytes) {
            Ok(()) => Ok(Score(bytes)),
            Err(_) => {
                Err(Error::Invalid(format!("{text:?} is not a score: give vac: and 40 hex digits")))
            }
        }
    }
}

/// A score, or the name of a file that holds one.
pub fn score_arg(arg: &OsStr) -> Result<Score> {
    let text = arg.to_string_lossy();
    let path = Path::new(arg);
    if let Ok(score) = text.trim().parse() {
        return Ok(score);
    }
    if matches!(path.try_exists(), Ok(false)) {
        return Err(Error::Invalid(format!(
            "{text:?} is not a score: give vac: and 40 hex digits, or a file that holds them"
        )));
    }
    let content = read_text(path)?;
    let mut scores: Vec<Score> = content.split_whitespace().flat_map(str::parse).collect();
    scores.dedup();
    match scores[..] {
        [score] => Ok(score),
        [] => Err(Error::Invalid(format!("{text} holds no score: vac: and 40 hex digits"))),
        _ => Err(Error::Invalid(format!("{text} holds several scores: give the one you mean"))),
    }
}

/// A text file in UTF-8 or UTF-16, without its byte-order mark and with `\n` ending its lines.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_TEXT + 1).read_to_end(&mut bytes));
    read.map_err(|cause| Error::io(format!("cannot read {}", path.display()), cause))?;
    let text = if bytes.len() as u64 > MAX_TEXT { None } else { decode_text(&bytes) };
    text.ok_or_else(|| {
        Error::Invalid(format!("{} is not a short text file: save it as UTF-8", path.display()))
    })
}

/// The text in `bytes`, as [`read_text`] returns it. `None` if they are not text.
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let wide = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => char::decode_utf16(pairs.iter().map(|&p| unit(p))).map(Result::ok).collect(),
        _ => None,
    };
    let text: String = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).ok()?.into(),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    (!text.contains('\0')).then_some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary() {
        for (text, bytes) in
            [("0", 0), ("12B", 12), ("8k", 8192), ("1.5 GiB", 3 << 29), ("2TB", 2 << 40)]
        {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "k", "-1", "1.5", "1,5G", "1x", "1kk", "16E", "1.2.3M"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!([0, 1023, 3 << 29].map(show_size), ["0 B", "1023 B", "1.5 GiB"]);
    }

    #[test]
    fn a_score_file_is_read_however_it_was_saved() {
        let dir = tempfile::tempdir().unwrap();
        let score = Score::of(b"abc");
        let path = dir.path().join("score");
        let text = format!("\u{feff}\r\n  VAC:{} \r\n\r\n", score.to_string().to_uppercase());
        let wide =
            |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        let little = wide(u16::to_le_bytes);
        let big = wide(u16::to_be_bytes);
        for bytes in [text.as_bytes(), &little, &big, &little[2..], &big[2..]] {
            std::fs::write(&path, bytes).unwrap();
            assert_eq!(score_arg(path.as_ref()).unwrap(), score);
        }
        std::fs::write(&path, format!("{score}\n{}\n", Score::ZERO)).unwrap();
        assert!(score_arg(path.as_ref()).unwrap_err().to_string().contains("several"));
    }
}
