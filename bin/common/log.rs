//! Where log lines go. `$FOSSIL_LOG` sets the level: error, warn, info (the default) or debug.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;
use ventistore::{Error, Result};

/// A log that reaches this size is renamed to `NAME.old`, replacing any file of that name.
const MAX_LOG: u64 = 4 << 20;

/// Sends log lines to standard error, unless they already go somewhere.
pub fn log_to_stderr() {
    install(io::stderr);
}

/// Appends log lines to a file of bounded size, unless they already go somewhere.
pub fn log_to_file(path: &Path) -> Result<()> {
    let failed = |cause| Error::io(format!("cannot open the log {}", path.display()), cause);
    let path = std::path::absolute(path).map_err(failed)?;
    install(std::sync::Mutex::new(RotatingLog { file: open(&path).map_err(failed)?, path }));
    Ok(())
}

fn install(writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) {
    let level = std::env::var("FOSSIL_LOG").ok().and_then(|name| name.parse().ok());
    let level = level.unwrap_or(Level::INFO);
    // Other crates' lines could quote a request with its credentials, so they are left out.
    let ours = ["ventistore", "vacfs", "fossil", "fossilfs"].map(|name| (name, level));
    let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
    let filter = Targets::new().with_targets(ours);
    let _ = tracing_subscriber::registry().with(lines.with_writer(writer)).with(filter).try_init();
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o600).open(path)
}

struct RotatingLog {
    path: PathBuf,
    file: File,
}

impl Write for RotatingLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.file.metadata()?.len() >= MAX_LOG {
            let renamed = std::fs::rename(&self.path, self.path.with_added_extension("old"));
            match renamed.and_then(|()| open(&self.path)) {
                Ok(file) => self.file = file,
                Err(_) => self.file.set_len(0)?,
            }
        }
        self.file.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_stays_bounded_and_keeps_its_end() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("log");
        let mut log = RotatingLog { file: open(&path).unwrap(), path: path.clone() };
        for _ in 0..3 * MAX_LOG / 4096 {
            log.write_all(&[b'x'; 4096]).unwrap();
        }
        log.write_all(b"last").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"last");
        assert_eq!(dir.path().join("log.old").metadata().unwrap().len(), MAX_LOG);
    }
}
