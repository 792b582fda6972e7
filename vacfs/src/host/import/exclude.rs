//! The patterns of `-e` and `-x`. Matching takes time in proportion to pattern times path.

use std::ops::RangeInclusive;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::text::escape;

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
    text: String,
    used: AtomicBool,
    variants: Vec<Variant>,
}

/// What the user may have meant by a pattern, out of habit from other programs.
struct Variant {
    tokens: Vec<Token>,
    text: String,
    /// Why the pattern does not mean this.
    reason: &'static str,
    /// The first path that went into the archive, and that this would have excluded.
    missed: OnceLock<String>,
}

impl Variant {
    fn all(pattern: &[u8]) -> Vec<Variant> {
        let starts_name = |at: usize| at == 0 || pattern[at - 1] == b'/';
        let mistakes = [
            (".../", "", "\".../\" stands for at least one directory"),
            ("**", "...", "\"**\" means the same as \"*\""),
        ];
        let variant = |(written, meant, reason): (&str, &str, _)| {
            let is_here =
                |&at: &usize| starts_name(at) && pattern[at..].starts_with(written.as_bytes());
            let at = (0..pattern.len()).find(is_here)?;
            let pattern =
                [&pattern[..at], meant.as_bytes(), &pattern[at + written.len()..]].concat();
            let tokens = parse(&symbols(&pattern))?;
            Some(Variant { tokens, text: escape(&pattern), reason, missed: OnceLock::new() })
        };
        mistakes.into_iter().filter_map(variant).collect()
    }
}

impl Rule {
    fn warning(&self) -> Option<String> {
        let text = &self.text;
        for Variant { text: other, reason, missed, .. } in &self.variants {
            if let Some(missed) = missed.get() {
                return Some(format!(
                    "\"{text}\" did not exclude {missed}, because {reason}; add \"{other}\", or use --ignore"
                ));
            }
        }
        let verb = if self.action == Action::Exclude { "excluded" } else { "included" };
        let hint = match text.trim_end_matches('/') {
            text if text.contains("...") => String::new(),
            name if !name.contains('/') => {
                format!("; patterns match whole paths, so \".../{name}\" may be meant")
            }
            _ => "; patterns match whole paths, as `vac -n` prints them".into(),
        };
        (!self.used.load(Relaxed)).then(|| format!("\"{text}\" {verb} nothing{hint}"))
    }
}

/// Patterns that include or exclude paths. The first that matches decides.
#[derive(Default)]
pub struct Rules(Vec<Rule>);

impl Rules {
    /// Adds a pattern that excludes. The error says what is wrong with it.
    pub fn exclude(&mut self, pattern: &[u8]) -> Result<(), String> {
        self.add(Action::Exclude, pattern)
    }

    /// Adds the lines of an exclude file.
    pub fn read(&mut self, text: &str) -> Result<(), String> {
        for (index, line) in text.lines().map(str::trim).enumerate() {
            let (word, pattern) = line.split_once(char::is_whitespace).unwrap_or_default();
            let added = match word.to_ascii_lowercase().as_str() {
                _ if line.is_empty() || line.starts_with('#') => Ok(()),
                "include" => self.add(Action::Include, pattern.trim().as_bytes()),
                "exclude" => self.add(Action::Exclude, pattern.trim().as_bytes()),
                _ => Err(format!("{line:?} is not `include PATTERN` or `exclude PATTERN`")),
            };
            added.map_err(|why| format!("line {}: {why}", index + 1))?;
        }
        Ok(())
    }

    fn add(&mut self, action: Action, pattern: &[u8]) -> Result<(), String> {
        let text = escape(pattern);
        let pattern = super::scan::clean(pattern);
        let tokens = parse(&symbols(&pattern))
            .ok_or_else(|| format!("the pattern \"{text}\" has a [ with no ]"))?;
        let variants = if action == Action::Exclude { Variant::all(&pattern) } else { Vec::new() };
        self.0.push(Rule { action, tokens, text, used: AtomicBool::new(false), variants });
        Ok(())
    }

    /// The pattern that keeps `path` out of the archive, if one does.
    pub fn excluding(&self, path: &[u8]) -> Option<&str> {
        if self.0.is_empty() {
            return None;
        }
        let path = symbols(path);
        let mut first: Option<&Rule> = None;
        for rule in &self.0 {
            // A pattern that an earlier one overrules has matched too, and is not mistyped.
            if (first.is_none() || !rule.used.load(Relaxed)) && matches(&rule.tokens, &path) {
                rule.used.store(true, Relaxed);
                first = first.or(Some(rule));
            }
        }
        first.filter(|rule| rule.action == Action::Exclude).map(|rule| &rule.text[..])
    }

    /// Takes note that `path` goes into the archive, in case a pattern was meant to exclude it.
    pub(super) fn note_stored(&self, path: &[u8]) {
        for variant in self.0.iter().flat_map(|rule| &rule.variants) {
            let symbols = symbols(path);
            if matches(&variant.tokens, &symbols)
                && !self.0.iter().any(|rule| matches(&rule.tokens, &symbols))
            {
                variant.missed.get_or_init(|| escape(path));
            }
        }
    }

    /// A message for each pattern that seems not to have done what was meant. The user should hear
    /// of them, because Venti keeps what was stored by mistake until its archive is forgotten.
    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter_map(Rule::warning)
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

    impl Rules {
        fn includes(&self, path: &[u8]) -> bool {
            self.excluding(path).is_none()
        }
    }

    #[test]
    fn patterns_that_miss_are_pointed_out() {
        let mut rules = Rules::default();
        let lines = "include key\nexclude .../key\nexclude .../.env\nexclude d/.../z\nexclude d/.e*\n\
                     exclude tmp/\ninclude **/x\nexclude **/log";
        rules.read(lines).unwrap();
        for path in ["key", "d/key", ".env", "d/.env", "d/z", "d/tmp", "d/log", "d/e/log"]
            .map(str::as_bytes)
        {
            if rules.includes(path) {
                rules.note_stored(path);
            }
        }
        let warnings: Vec<_> = rules.warnings().collect();
        let starts = [
            r#"".../.env" did not exclude .env,"#,
            r#""d/.../z" did not exclude d/z,"#,
            r#""tmp/" excluded nothing; patterns match whole paths, so ".../tmp" may"#,
            r#""**/x" included nothing"#,
            r#""**/log" did not exclude d/e/log,"#,
        ];
        assert_eq!(warnings.len(), starts.len(), "{warnings:?}");
        assert!(
            warnings.iter().zip(starts).all(|(text, start)| text.starts_with(start)),
            "{warnings:?}"
        );
    }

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
