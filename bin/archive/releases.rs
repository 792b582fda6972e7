//! Releases the roots that thinning has made needless, in a way that survives an interruption.
//!
//! The roots are noted in `FILE.release` before the score file `FILE` changes, and the note is removed
//! once Venti has released them. It has a line for each root. `ROOT after NEW` is due only if the score
//! file came to hold NEW. `ROOT` alone is due.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use vacfs::host::Observer;
use vacfs::host::import::lineage;
use ventistore::retention::Release;
use ventistore::{Score, Venti};

use super::score_file::ScoreFile;

pub(super) struct Releases<'a> {
    score_file: &'a ScoreFile,
    note: PathBuf,
    /// The roots that earlier runs left to be released.
    due: Vec<Score>,
}

impl<'a> Releases<'a> {
    /// Reads the note of an earlier run, if there is one. `current` is the score in the score file.
    pub fn load(
        score_file: &'a ScoreFile,
        current: Option<Score>,
        venti: &dyn Venti,
    ) -> Result<Releases<'a>> {
        let note = score_file.path.with_added_extension("release");
        let mut releases = Releases { score_file, note, due: Vec::new() };
        let text = match std::fs::read_to_string(&releases.note) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(releases),
            text => text.with_context(|| format!("cannot read {}", releases.note.display()))?,
        };
        let in_use = current.into_iter().flat_map(|current| lineage(venti, current));
        let in_use: HashSet<Score> = in_use.collect::<Result<_, _>>()?;
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let (root, after) = parse(line).with_context(|| {
                format!("{} is not vac's list of roots; move it away", releases.note.display())
            })?;
            // A root is in use again if the score file was put back to an older score.
            if after.is_none_or(|new| in_use.contains(&new)) && !in_use.contains(&root) {
                releases.due.push(root);
            }
        }
        Ok(releases)
    }

    /// Notes that `roots` are due once the score file holds `new`.
    pub fn prepare(&self, roots: &[Score], new: Score) -> Result<()> {
        let due = self.due.iter().map(|root| format!("vac:{root}\n"));
        let planned = roots.iter().map(|root| format!("vac:{root} after vac:{new}\n"));
        self.write(&due.chain(planned).collect::<String>())
    }

    /// Releases `roots` and those that were due. The score file must hold the new score, durably.
    pub fn finish(
        mut self,
        roots: &[Score],
        venti: &dyn Venti,
        report: &dyn Observer,
    ) -> Result<()> {
        self.due.extend(roots);
        if self.due.is_empty() {
            return Ok(());
        }
        self.write(&self.due.iter().map(|root| format!("vac:{root}\n")).collect::<String>())?;
        let released = venti.retention().and_then(|retention| {
            retention.map(|retention| retention.release(&self.due)).transpose()
        });
        let (file, note) = (self.score_file.path.display(), self.note.display());
        let kept = "the dropped days are still in the store";
        match released.context(format!("{kept}; the next `vac -a` tries again to release them"))? {
            Some(Release::Done { grace, automatic }) => {
                self.write("")?;
                if !automatic {
                    let grace = humantime::format_duration(grace);
                    report.warn(&format_args!(
                        "the dropped days are released; after {grace}, `venti gc DIR` frees their space"
                    ));
                }
            }
            Some(Release::Forbidden(why)) => report.warn(&format_args!(
                "{kept}: {why}. {note} lists the roots that hold them. The store's owner can run \
                 `venti forget DIR $(cat {note})` and `venti gc DIR`; then delete that list"
            )),
            None => report.warn(&format_args!(
                "{kept}, because this Venti cannot collect. `venti copy OLD NEW {file}` makes a new \
                 store without them; then delete {note}, which lists the roots that hold them"
            )),
        }
        Ok(())
    }

    /// Replaces the note durably. With no text it is removed.
    fn write(&self, text: &str) -> Result<()> {
        let written = match text {
            "" if !self.note.exists() => Ok(()),
            "" => std::fs::remove_file(&self.note),
            _ => self.score_file.write_beside(&self.note, text),
        };
        written.with_context(|| format!("cannot write {}", self.note.display()))
    }
}

fn parse(line: &str) -> Option<(Score, Option<Score>)> {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [root] => Some((root.parse().ok()?, None)),
        [root, "after", new] => Some((root.parse().ok()?, Some(new.parse().ok()?))),
        _ => None,
    }
}
