//! Rules that keep files out of archives: gitignore's patterns, and the tags of cache directories.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use ::ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::text::escape;

/// The name of a file of [`Rules`] for the directory that it is in.
pub const IGNORE_FILE: &[u8] = b".fossilignore";

/// The name of the file that marks its directory as a cache, if [`is_cachedir_tag`] accepts it.
pub const CACHEDIR_TAG: &[u8] = b"CACHEDIR.TAG";

/// Whether a file begins with the signature of a cache directory's tag. Its first 43 bytes are enough.
pub fn is_cachedir_tag(content: &[u8]) -> bool {
    content.starts_with(b"Signature: 8a477f597d28d172789f06886806bc55")
}

/// The line that decides about a path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// False if the line begins with `!`, and so takes the path back in.
    pub ignores: bool,
    /// Its number, counted from 1.
    pub line: usize,
    /// The line as it was written.
    pub pattern: String,
}

/// The patterns of one file, in gitignore's syntax.
#[derive(Clone, Debug)]
pub struct Rules {
    matcher: Gitignore,
    lines: Vec<Vec<u8>>,
    problems: Vec<String>,
}

impl Rules {
    /// Reads a file in UTF-8 or UTF-16, with or without a byte order mark, and with any system's line
    /// ends. A line that cannot be used is named in [`Rules::problems`], and the others still apply.
    pub fn parse(bytes: &[u8]) -> Rules {
        let lines = split_lines(&to_utf8(bytes));
        // With "." as its root, the matcher strips nothing from the paths that it is given.
        let mut builder = GitignoreBuilder::new(".");
        builder.allow_unclosed_class(false);
        let mut problems = Vec::new();
        for (number, line) in (1..).zip(&lines) {
            if let Err(why) = add_line(&mut builder, number, line) {
                problems.push(format!("line {number} ({}) is not used: {why}", escape(line)));
            }
        }
        let matcher = builder.build().unwrap_or_else(|why| {
            problems.push(format!("no line is used: {why}"));
            Gitignore::empty()
        });
        Rules { matcher, lines, problems }
    }

    /// One message for each line that could not be used.
    pub fn problems(&self) -> &[String] {
        &self.problems
    }

    /// The last line that matches `path`, which is relative to the rules' directory. The directories
    /// above `path` are not looked at: the caller asks about each of them on its way down.
    pub fn decide(&self, path: &[u8], is_dir: bool) -> Option<Rule> {
        let found = self.matcher.matched(OsStr::from_bytes(path), is_dir);
        let line: usize = found.inner()?.from()?.to_str()?.parse().ok()?;
        let pattern = String::from_utf8_lossy(&self.lines[line - 1]).into_owned();
        Some(Rule { ignores: found.is_ignore(), line, pattern })
    }
}

fn add_line(builder: &mut GitignoreBuilder, number: usize, line: &[u8]) -> Result<(), String> {
    if line.starts_with(b"#") {
        return Ok(());
    }
    let text = std::str::from_utf8(line).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or("it is not UTF-8; save the file as UTF-8")?;
    // The matcher would take `!` alone to match everything. In git it matches nothing.
    if matches!(text.trim_end_matches(' '), "!" | "/" | "!/") {
        return Err("it has no pattern".into());
    }
    // The matcher returns a pattern's origin with each match, so the line's number is kept there.
    let origin = PathBuf::from(number.to_string());
    match builder.add_line(Some(origin), &quote_braces(text)?) {
        Ok(_) => Ok(()),
        Err(::ignore::Error::Glob { err, .. }) => Err(err),
        Err(other) => Err(other.to_string()),
    }
}

/// Git takes braces literally, whereas the matcher would read `{a,b}` as a choice.
fn quote_braces(pattern: &str) -> Result<String, &'static str> {
    let mut quoted = String::new();
    let mut in_class = false;
    let mut chars = pattern.chars().peekable();
    while let Some(c) = chars.next() {
        if matches!(c, '{' | '}') && !in_class {
            quoted.push('\\');
        }
        quoted.push(c);
        match c {
            '\\' if !in_class => quoted.extend(chars.next()),
            '[' if !in_class => {
                in_class = true;
                quoted.extend(chars.next_if(|c| matches!(c, '!' | '^')));
                quoted.extend(chars.next_if_eq(&']'));
            }
            '[' if chars.peek() == Some(&':') => {
                return Err("named classes are not supported; give a range such as [0-9]");
            }
            ']' => in_class = false,
            _ => {}
        }
    }
    Ok(quoted)
}

/// Converts UTF-16, and leaves other text as it is. Half a surrogate pair becomes a byte that is not UTF-8.
fn to_utf8(bytes: &[u8]) -> Vec<u8> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => return bytes.to_vec(),
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = Vec::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(c) => text.extend(c.encode_utf8(&mut [0; 4]).bytes()),
            Err(_) => text.push(0xff),
        }
    }
    text.extend(odd_byte.iter().map(|_| 0xff));
    text
}

fn split_lines(text: &[u8]) -> Vec<Vec<u8>> {
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = text.split(|&byte| byte == end).map(|line| {
        // Files that were joined together have a byte order mark at each joint.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line).to_vec()
    });
    lines.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line_of(rules: &Rules, path: &str, is_dir: bool) -> Option<(usize, bool)> {
        rules.decide(path.as_bytes(), is_dir).map(|rule| (rule.line, rule.ignores))
    }

    #[test]
    fn the_last_matching_line_decides() {
        let rules =
            Rules::parse(b"# logs\n*.log\n!keep.log\n\ntarget/\n/top\na/**/z\n{x,y}\n[{]\n");
        for (path, is_dir, expected) in [
            ("deep/er/x.log", false, Some((2, true))),
            (".log", false, Some((2, true))),
            ("deep/keep.log", false, Some((3, false))),
            ("sub/target", true, Some((5, true))),
            ("sub/target", false, None),
            ("target/inside", false, None),
            ("top", false, Some((6, true))),
            ("sub/top", false, None),
            ("a/z", false, Some((7, true))),
            ("a/b/c/z", false, Some((7, true))),
            ("x", false, None),
            ("{x,y}", false, Some((8, true))),
            ("{", false, Some((9, true))),
        ] {
            assert_eq!(line_of(&rules, path, is_dir), expected, "{path}");
        }
        assert_eq!(rules.decide(b"\xff.log", false).unwrap().pattern, "*.log");
        assert!(rules.problems().is_empty());
    }

    #[test]
    fn a_file_means_the_same_however_it_was_saved() {
        for (mark, end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r\n"), ("", "\r")] {
            let text = format!("{mark}.env{end}café/{end}");
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.clone().into_bytes(), little, big] {
                let rules = Rules::parse(&bytes);
                assert_eq!(line_of(&rules, ".env", false), Some((1, true)), "{bytes:?}");
                assert_eq!(line_of(&rules, "café", true), Some((2, true)), "{bytes:?}");
                assert!(rules.problems().is_empty(), "{bytes:?}");
            }
        }
    }

    #[test]
    fn bad_lines_are_named_and_the_others_apply() {
        let rules = Rules::parse(b"# caf\xe9\ncaf\xe9\n.env\n[z-a]\n[open\n[[:digit:]]\n!\n");
        assert_eq!(line_of(&rules, ".env", false), Some((3, true)));
        let numbers: Vec<_> = rules.problems().iter().map(|text| &text[..6]).collect();
        assert_eq!(numbers, ["line 2", "line 4", "line 5", "line 6", "line 7"]);
    }

    #[test]
    fn a_cache_tag_needs_its_signature() {
        assert!(is_cachedir_tag(b"Signature: 8a477f597d28d172789f06886806bc55\n# made by cargo"));
        assert!(!is_cachedir_tag(b"Signature: 8a477f597d28d172789f06886806bc5"));
        assert!(!is_cachedir_tag(b""));
    }
}
