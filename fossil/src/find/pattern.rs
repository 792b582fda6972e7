//! What `fossil find` looks for: a glob, or else part of a name in any letter case.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{GlobBuilder, GlobMatcher};

use crate::live::pins::join;

pub struct Pattern {
    /// The pattern in lower case. A name that contains it matches, even if the pattern is a glob too.
    part: Vec<u8>,
    glob: Option<GlobMatcher>,
}

/// `text` in lower case. Bytes that are not UTF-8 stay as they are.
pub fn fold(text: &[u8]) -> Vec<u8> {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let mut folded = Vec::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        // The lower case of a sigma depends on its place in the word.
        folded.extend(chunk.valid().to_lowercase().replace('ς', "σ").bytes());
        folded.extend(chunk.invalid());
    }
    folded
}

impl Pattern {
    /// What is no valid glob is only part of a name.
    pub fn new(mut text: &[u8]) -> Pattern {
        while let [rest @ .., b'/'] = text {
            text = rest;
        }
        let glob = str::from_utf8(text).ok().filter(|text| text.contains(['*', '?', '[']));
        let glob = glob.and_then(|glob| {
            let anywhere = format!("**/{}", glob.trim_start_matches('/'));
            GlobBuilder::new(&anywhere).literal_separator(true).build().ok()
        });
        Pattern { part: fold(text), glob: glob.map(|glob| glob.compile_matcher()) }
    }

    /// Whether the directories above a name can matter.
    pub fn spans_directories(&self) -> bool {
        self.part.contains(&b'/')
    }

    /// Whether `name` in the directory `dir` matches. A match must reach into the name itself.
    pub fn matches(&self, dir: &[u8], name: &[u8]) -> bool {
        let path;
        let text = if self.spans_directories() {
            path = [b"/", &join(dir, name)[..]].concat();
            &path
        } else {
            name
        };
        if self.part.is_empty()
            || self.glob.as_ref().is_some_and(|glob| glob.is_match(OsStr::from_bytes(text)))
        {
            return true;
        }
        let folded = fold(text);
        let name_start = folded.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1);
        let first = (name_start + 1).saturating_sub(self.part.len());
        folded[first..].windows(self.part.len()).any(|window| window == self.part)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_is_the_whole_name_and_anything_else_a_part() {
        for (pattern, dir, name, matches) in [
            ("*.tex", "a/b", "one.tex", true),
            ("*.tex", "a.tex", "one.text", false),
            ("*.tex", "", "ONE.TEX", false),
            ("REPORT", "", "my report.pdf", true),
            ("ÉTÉ", "", "l'été", true),
            ("ΟΔΟΣ", "", "οδοσα", true),
            ("report", "report", "other", false),
            ("report/", "", "report", true),
            ("photo [1]", "", "Photo [1].jpg", true),
            ("[", "", "a[b", true),
            ("src/*.rs", "p/src", "a.rs", true),
            ("src/*.rs", "p/src/sub", "a.rs", false),
            ("src/ma", "p/src", "main.rs", true),
            ("src/ma", "p/src/main", "x", false),
            ("", "", "x", true),
        ] {
            let found = Pattern::new(pattern.as_bytes()).matches(dir.as_bytes(), name.as_bytes());
            assert_eq!(found, matches, "{pattern} in {dir}/{name}");
        }
        assert!(Pattern::new(b"\xffA").matches(b"", b"x\xffa"));
    }
}
