//! Telling the user, unasked, that a mount needs attention or no longer does.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fossil::Alert;

/// A command that takes longer is killed.
const LIMIT: Duration = Duration::from_secs(60);

/// How the user is told.
pub enum Notifier {
    Desktop,
    Command(String),
    Nobody,
}

/// Where the choice for the disk `id` is remembered. It is not on the disk, so that mounting somebody's disk never
/// runs their command.
fn file_of(id: &str) -> Result<PathBuf> {
    Ok(ventistore::dirs::home()?.join("notify").join(id))
}

impl Notifier {
    /// The one that was `given`, which is then remembered for the disk `id`, or else the remembered one.
    pub fn choose(given: Option<&str>, id: &str) -> Result<Notifier> {
        let text = match given {
            Some(text) => {
                let file = file_of(id)?;
                ventistore::dirs::make_private_dir(file.parent().unwrap_or(&file))?;
                let open = std::fs::File::options()
                    .create(true)
                    .write(true)
                    .truncate(true)
                    .mode(0o600)
                    .open(&file);
                open.and_then(|mut file| {
                    file.write_all(text.as_bytes()).and_then(|()| file.sync_all())
                })
                .with_context(|| format!("cannot write {}", file.display()))?;
                text.into()
            }
            None => file_of(id)
                .ok()
                .and_then(|file| std::fs::read_to_string(file).ok())
                .unwrap_or_default(),
        };
        Ok(match text.trim() {
            "" | "desktop" => Notifier::Desktop,
            "none" => Notifier::Nobody,
            _ => Notifier::Command(text),
        })
    }

    /// Tells of `alert` for the mount at `point`. A failure is logged.
    pub fn tell(&self, point: &Path, alert: &Alert) {
        let (event, title, details) = match alert {
            Alert::Attention(all) => {
                ("attention", format!("{} needs attention", point.display()), all.join("\n"))
            }
            Alert::Mended => {
                ("mended", format!("{} is well again", point.display()), String::new())
            }
        };
        let message = format!("{title}\n{details}").trim_end().to_string();
        tracing::warn!("{}", message.replace('\n', ": "));
        let mut command = match self {
            Notifier::Nobody => return,
            Notifier::Desktop => {
                let mut command = Command::new("notify-send");
                command.args(["--app-name=fossil", "--", &title, &details]);
                command
            }
            Notifier::Command(text) => {
                // A program that is named alone gets the message as its argument.
                let alone = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
                let mut command = Command::new("sh");
                command.args([
                    "-c",
                    &if alone { format!("{text} \"$1\"") } else { text.clone() },
                    "fossil",
                    &message,
                ]);
                command
            }
        };
        command
            .env("FOSSIL_EVENT", event)
            .env("FOSSIL_MOUNT", point)
            .env("FOSSIL_MESSAGE", &message);
        if let (Err(error), Notifier::Command(text)) = (run(&mut command, &message), self) {
            tracing::error!("the command of --notify, {text}, failed: {error}");
        }
    }
}

fn run(command: &mut Command, message: &str) -> Result<()> {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    // The command need not read it.
    let _ = child.stdin.take().map(|mut input| writeln!(input, "{message}"));
    let start = Instant::now();
    while child.try_wait()?.is_none() && start.elapsed() < LIMIT {
        std::thread::sleep(Duration::from_millis(50));
    }
    let _ = child.kill();
    let status = child.wait()?;
    anyhow::ensure!(status.success(), "{status}");
    Ok(())
}
