//! Patterns in gitignore's syntax that were given one at a time, as on a command line.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::ignore::{Rule, Rules};
use crate::text::escape;

struct Glob {
    text: String,
    rules: Rules,
    matched: AtomicBool,
}

/// A list of patterns. It remembers which have matched, because one that never does may be mistyped.
#[derive(Default)]
pub struct Globs(Vec<Glob>);

impl Globs {
    /// Adds a pattern. The error says what is wrong with it.
    pub fn add(&mut self, pattern: &[u8]) -> Result<(), String> {
        // A pattern that is given by itself is no comment.
        let quote = if pattern.starts_with(b"#") { &b"\\"[..] } else { b"" };
        let rules = Rules::parse(&[quote, pattern].concat());
        if let [problem, ..] = rules.problems() {
            return Err(problem.replacen("line 1", "the pattern", 1));
        }
        self.0.push(Glob { text: escape(pattern), rules, matched: AtomicBool::new(false) });
        Ok(())
    }

    /// Whether there are no patterns.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The last pattern that matches `path`.
    pub(super) fn decide(&self, path: &[u8], is_dir: bool) -> Option<Rule> {
        let mut last = None;
        for glob in &self.0 {
            if let Some(rule) = glob.rules.decide(path, is_dir) {
                glob.matched.store(true, Relaxed);
                last = Some(rule);
            }
        }
        last
    }

    /// The patterns that have matched nothing so far.
    pub(super) fn unmatched(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|glob| !glob.matched.load(Relaxed)).map(|glob| &glob.text[..])
    }
}
