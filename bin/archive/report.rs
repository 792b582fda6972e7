//! What `vac` and `unvac` print on standard error as they go: progress, names, and failed files.

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use indicatif::ProgressBar;
use vacfs::format::Kind;
use vacfs::host::Observer;
use vacfs::text::escape;

/// Ends the program without a message if standard output was closed, as under `| head`.
pub(super) fn unless_output_closed(
    outcome: vacfs::error::Result<ExitCode>,
) -> anyhow::Result<ExitCode> {
    match outcome {
        Err(vacfs::error::Error::Store(ventistore::Error::Io { cause, .. }))
            if cause.kind() == std::io::ErrorKind::BrokenPipe =>
        {
            Ok(ExitCode::FAILURE)
        }
        other => Ok(other?),
    }
}

pub(super) struct StderrReport {
    program: &'static str,
    verbose: bool,
    names_left_out: bool,
    bar: ProgressBar,
    failures: AtomicU64,
}

impl StderrReport {
    pub fn new(program: &'static str, verbose: bool, bar: ProgressBar) -> StderrReport {
        StderrReport { program, verbose, names_left_out: false, bar, failures: AtomicU64::new(0) }
    }

    /// Makes it name each file that is left out on request, and say why.
    pub fn naming_what_is_left_out(self) -> StderrReport {
        StderrReport { names_left_out: true, ..self }
    }

    /// Warns of each flag that was given, though it has no effect in this `situation`.
    pub fn warn_of_unused(&self, flags: &[(&str, bool)], situation: &str) {
        for (flag, _) in flags.iter().filter(|(_, given)| *given) {
            self.warn(&format_args!("{flag} has no effect {situation}"));
        }
    }

    fn print(&self, line: &str) {
        // The work goes on if standard error is closed: the exit status still reports failures.
        let _ = self.bar.suspend(|| writeln!(std::io::stderr(), "{line}"));
    }

    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    /// Clears the progress bar, and gives the exit status.
    pub fn finish(&self) -> ExitCode {
        self.bar.finish_and_clear();
        if self.failures() == 0 {
            return ExitCode::SUCCESS;
        }
        self.warn(&format_args!("{} failure(s), named above; the rest is done", self.failures()));
        ExitCode::FAILURE
    }
}

impl Observer for StderrReport {
    fn fail(&self, path: &[u8], cause: &dyn Display) {
        self.failures.fetch_add(1, Relaxed);
        self.warn(&format_args!("{}: {cause}", escape(path)));
    }

    fn warn(&self, text: &dyn Display) {
        self.print(&format!("{}: {text}", self.program));
    }

    fn leave_out(&self, path: &[u8], why: &dyn Display) {
        if self.names_left_out {
            self.warn(&format_args!("{}: left out: {why}", escape(path)));
        }
    }

    fn visit(&self, path: &[u8], kind: Kind) {
        if self.verbose {
            let slash = if kind == Kind::Directory { "/" } else { "" };
            self.print(&format!("{}{slash}", escape(path)));
        } else if !self.bar.is_hidden() {
            self.bar.set_message(escape(path));
        }
    }

    fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }
}
