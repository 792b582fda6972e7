//! The patterns of `-e` and `-x`. Matching takes time in proportion to pattern times path.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const SLASH: u32 = b'/' as u32;
const DOT: u32 = b'.' as u32;

enum Token {
    Literal(u32),
    /// `?`. At the start of a name it does not match a dot.
    One {
        starts_name: bool,
    },
    /// `*`. At the start of a name it does not match a leading dot.
    Star {
        starts_name: bool,
    },
    /// `...`
    Anything,
    /// `[a-z]`, or if negated `[~a-z]`.
    Class {
        negated: bool,
        ranges: Vec<RangeInclusive<u32>>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Include,
    Exclude,
}

struct Rule {
    action: Action,
    tokens: Vec<Token>,
    /// The pattern, if it came from `-e` and has neither a slash nor `...`. The user may expect
    /// such a pattern to match names at any depth, which it does not.
    bare: Option<String>,
    used: AtomicBool,
}

/// Patterns that include or exclude paths. The first that matches decides.
#[derive(Default)]
pub struct Rules(Vec<Rule>);

impl Rules {
    /// Adds a pattern that excludes. The error says what is wrong with it.
    pub fn exclude(&mut self, pattern: &[u8]) -> Result<(), String> {
        let text = String::from_utf8_lossy(pattern);
        self.add(
            Action::Exclude,
            pattern,
            (!text.contains('/') && !text.contains("...")).then(|| text.into()),
        )
    }

    /// Adds the lines of an exclude file.
    pub fn read(&mut self, text: &str) -> Result<(), String> {
        for (index, line) in text.lines().map(str::trim).enumerate() {
            let (word, pattern) = line.split_once(char::is_whitespace).unwrap_or_default();
            let added = match word.to_ascii_lowercase().as_str() {
                _ if line.is_empty() || line.starts_with('#') => Ok(()),
                "include" => self.add(Action::Include, pattern.trim().as_bytes(), None),
                "exclude" => self.add(Action::Exclude, pattern.trim().as_bytes(), None),
                _ => Err(format!("{line:?} is not `include PATTERN` or `exclude PATTERN`")),
            };
            added.map_err(|why| format!("line {}: {why}", index + 1))?;
        }
        Ok(())
    }

    fn add(&mut self, action: Action, pattern: &[u8], bare: Option<String>) -> Result<(), String> {
        let tokens = parse(&symbols(&super::scan::clean(pattern))).ok_or_else(|| {
            format!("the pattern {:?} has a [ with no ]", String::from_utf8_lossy(pattern))
        })?;
        self.0.push(Rule { action, tokens, bare, used: AtomicBool::new(false) });
        Ok(())
    }

    /// Whether `path` goes into the archive.
    pub fn includes(&self, path: &[u8]) -> bool {
        if self.0.is_empty() {
            return true;
        }
        let path = symbols(path);
        let first = self.0.iter().find(|rule| matches(&rule.tokens, &path));
        first
            .inspect(|rule| rule.used.store(true, Relaxed))
            .is_none_or(|rule| rule.action == Action::Include)
    }

    /// Patterns such as `*.o` that matched nothing. The user should hear of them, because files
    /// that were stored by mistake cannot be removed from Venti.
    pub fn unused_bare_patterns(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|rule| !rule.used.load(Relaxed)).filter_map(|r| r.bare.as_deref())
    }
}

/// The characters of `bytes`. Each byte that is not UTF-8 becomes a number of its own, above all
/// characters.
fn symbols(bytes: &[u8]) -> Vec<u32> {
    let mut symbols = Vec::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        symbols.extend(chunk.valid().chars().map(u32::from));
        symbols.extend(chunk.invalid().iter().map(|&byte| 1 << 24 | u32::from(byte)));
    }
    symbols
}

fn parse(mut rest: &[u32]) -> Option<Vec<Token>> {
    let mut tokens = Vec::new();
    while let Some(&first) = rest.first() {
        let starts_name = matches!(tokens.last(), None | Some(Token::Literal(SLASH)));
        let (token, len) = match char::from_u32(first) {
            _ if rest.starts_with(&[DOT; 3]) => (Token::Anything, 3),
            Some('*') => (Token::Star { starts_name }, 1),
            Some('?') => (Token::One { starts_name }, 1),
            Some('[') => {
                let end = rest.iter().position(|&c| c == u32::from(b']'))?;
                (class(&rest[1..end]), end + 1)
            }
            _ => (Token::Literal(first), 1),
        };
        tokens.push(token);
        rest = &rest[len..];
    }
    Some(tokens)
}

fn class(inside: &[u32]) -> Token {
    let negated = inside.strip_prefix(&[u32::from(b'~')]);
    let mut rest = negated.unwrap_or(inside);
    let mut ranges = Vec::new();
    loop {
        let (range, len) = match *rest {
            [low, dash, high, ..] if dash == u32::from(b'-') => (low..=high, 3),
            [only, ..] => (only..=only, 1),
            [] => return Token::Class { negated: negated.is_some(), ranges },
        };
        ranges.push(range);
        rest = &rest[len..];
    }
}

fn matches(tokens: &[Token], path: &[u32]) -> bool {
    // `reach[n]` says whether the tokens so far can match the first n symbols of the path.
    let mut reach = vec![false; path.len() + 1];
    reach[0] = true;
    for token in tokens {
        let wild = |c: u32, starts_name: bool| c != SLASH && !(starts_name && c == DOT);
        let mut before = reach[0];
        let mut within = false;
        reach[0] &= matches!(token, Token::Star { .. } | Token::Anything);
        for (&c, reach) in path.iter().zip(&mut reach[1..]) {
            let skips = *reach && matches!(token, Token::Star { .. } | Token::Anything);
            within = match token {
                Token::Literal(wanted) => before && c == *wanted,
                Token::One { starts_name } => before && wild(c, *starts_name),
                Token::Star { starts_name } => {
                    before && wild(c, *starts_name) || within && c != SLASH
                }
                Token::Anything => before || within,
                Token::Class { negated, ranges } => {
                    before && c != SLASH && ranges.iter().any(|r| r.contains(&c)) != *negated
                }
            };
            before = std::mem::replace(reach, within || skips);
        }
        if !reach.contains(&true) {
            return false;
        }
    }
    reach[path.len()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_paths() {
        for (pattern, excluded, kept) in [
            ("a/b", "a/b", "a/bc x/a/b a"),
            ("./a//b/", "a/b", "b"),
            ("*.o", "x.o a.b.o .o", "d/x.o .x.o x.oo"),
            ("d/*", "d/x d/x.", "d/.x d/x/y d"),
            ("d/x*", "d/x d/x.y", "d/x/y"),
            ("....o", "x.o d/e/.x.o", "xo"),
            (".../tmp", "a/tmp /tmp a/.b/tmp", "tmp a/tmp2"),
            ("a/.../z", "a/b/z a/b/c/z", "a/z"),
            ("?x?", "éx. axb", ".xa ax ax/"),
            ("[a-cé]1[~0-9]", "a1x é1-", "d1x a11 a1/"),
            ("(a|b)+$", "(a|b)+$", "a"),
        ] {
            let mut rules = Rules::default();
            rules.exclude(pattern.as_bytes()).unwrap();
            for (paths, admitted) in [(excluded, false), (kept, true)] {
                for path in paths.split(' ') {
                    assert_eq!(rules.includes(path.as_bytes()), admitted, "{pattern} on {path}");
                }
            }
        }
    }

    #[test]
    fn the_first_matching_line_decides() {
        let mut rules = Rules::default();
        rules.read("# keep one\n\n  INCLUDE \t d/a b.o  \nexclude ....o\n").unwrap();
        assert_eq!(
            ["d/a b.o", "d/c.o", "d"].map(|p| rules.includes(p.as_bytes())),
            [true, false, true]
        );
        assert!(rules.read("\n*.o").unwrap_err().starts_with("line 2: \"*.o\" is not"));
        assert!(rules.read("exclude [a").unwrap_err().contains("no ]"));
    }

    #[test]
    fn bytes_are_distinct_and_stars_do_not_backtrack() {
        let mut rules = Rules::default();
        rules.exclude(b"\xfe").unwrap();
        rules.exclude(("...a".repeat(50) + "b").as_bytes()).unwrap();
        assert!(
            !rules.includes(b"\xfe") && rules.includes(b"\xff") && rules.includes(&[b'a'; 5000])
        );
    }
}
