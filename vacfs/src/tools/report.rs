//! What `vac` and `unvac` say as they go: progress, names, and the files that failed.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use indicatif::ProgressBar;

pub struct Report {
    program: &'static str,
    verbose: bool,
    bar: ProgressBar,
    failures: AtomicU64,
    sink: Box<dyn Fn(&str) + Send + Sync>,
}

impl Report {
    /// Reports to standard error.
    pub(super) fn new(program: &'static str, verbose: bool, bar: ProgressBar) -> Report {
        // Losing the messages is no reason to give up the work: the exit status still tells.
        let sink = Box::new(|line: &str| drop(writeln!(std::io::stderr(), "{line}")));
        Report { program, verbose, bar, failures: AtomicU64::new(0), sink }
    }

    /// Gives each message to `sink`.
    pub fn to(sink: impl Fn(&str) + Send + Sync + 'static) -> Report {
        Report { sink: Box::new(sink), ..Report::new("vac", false, ProgressBar::hidden()) }
    }

    pub(super) fn warn(&self, text: impl Display) {
        self.bar.suspend(|| (self.sink)(&format!("{}: {text}", self.program)));
    }

    /// Names a file that was not handled in full.
    pub(super) fn fail(&self, path: &[u8], cause: impl Display) {
        self.failures.fetch_add(1, Relaxed);
        self.warn(format_args!("{}: {cause}", shown(if path.is_empty() { b"." } else { path })));
    }

    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    /// Says which file is being handled.
    pub(super) fn visit(&self, path: &[u8], is_dir: bool) {
        if self.verbose {
            let slash = if is_dir { "/" } else { "" };
            self.bar.suspend(|| (self.sink)(&format!("{}{slash}", shown(path))));
        } else if !self.bar.is_hidden() {
            self.bar.set_message(shown(path));
        }
    }

    pub(super) fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    /// Clears the progress bar, and gives the exit status.
    pub(super) fn finish(&self) -> ExitCode {
        self.bar.finish_and_clear();
        if self.failures() == 0 {
            return ExitCode::SUCCESS;
        }
        self.warn(format_args!("{} failure(s), named above; the rest is done", self.failures()));
        ExitCode::FAILURE
    }
}

/// `bytes` as text that cannot steer a terminal. Backslashes, control characters and what is not
/// UTF-8 become `\xNN`, so different names stay different.
pub fn shown(bytes: &[u8]) -> String {
    let escape = |text: &mut String, bytes: &[u8]| {
        text.extend(bytes.iter().map(|byte| format!("\\x{byte:02x}")));
    };
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_control() || c == '\\' {
                escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(c);
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_are_shown_harmless_and_distinct() {
        let name = b"h\xc3\xa9 \x1b[2J\n\xfe\\xfe\xc2\x9b";
        assert_eq!(super::shown(name), r"hé \x1b[2J\x0a\xfe\x5cxfe\xc2\x9b");
    }
}
