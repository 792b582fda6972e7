//! `fossil ignored`: what the next archive will leave out, and why.

use serde::{Deserialize, Serialize};
use vacfs::format::Kind;
use vacfs::ignore::{IGNORE_FILE, Rules};
use vacfs::text::escape;

use super::{Filter, MAX_RULES, Reason, child, rule_text};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::frozen::Frozen;
use crate::live::pins::join;
use crate::path::{in_active, names};
use crate::walk::{Located, Next};

/// A file or tree that is left out of archives.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeftOut {
    /// From the mount's root.
    pub path: Vec<u8>,
    /// Whether it is a directory.
    pub is_dir: bool,
    /// The bytes of its files.
    pub size: u64,
    /// Why.
    pub reason: Reason,
}

/// The answer to `fossil ignored`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct IgnoredListing {
    /// What is left out. Nothing is listed below a directory that is.
    pub left_out: Vec<LeftOut>,
    /// The rules that have no effect, because they cannot be understood.
    pub problems: Vec<String>,
}

impl IgnoredListing {
    fn add(&mut self, engine: &Engine, path: &[u8], file: &Located, reason: Reason) -> Result<()> {
        let mut size = 0u64;
        let _ = file.walk(engine, path, &mut |visit| {
            if !visit.item.record.is_dir() {
                size = size.saturating_add(visit.item.data().size);
            }
            Ok(Next::Enter)
        })?;
        let is_dir = file.item.record.is_dir();
        self.left_out.push(LeftOut { path: in_active(path), is_dir, size, reason });
        Ok(())
    }

    /// Notes what is wrong with the rules in `dir`.
    fn check_rules(&mut self, engine: &Engine, path: &[u8], dir: &Located) -> Result<()> {
        let Some(file) = child(engine, dir, IGNORE_FILE)? else { return Ok(()) };
        let mut problems =
            Rules::parse(&rule_text(&*engine.source, Some(&file))?).problems().to_vec();
        if file.record.kind != Kind::File {
            problems.push("it is not used, as it is no plain file".into());
        } else if file.data().size > MAX_RULES as u64 {
            problems.push("only its first MiB is used".into());
        }
        let name = escape(&in_active(&join(path, IGNORE_FILE)));
        self.problems.extend(problems.iter().map(|problem| format!("{name}: {problem}")));
        Ok(())
    }
}

/// What is left out at, above or below `path`, which is from the mount's root.
pub fn list(engine: &Engine, path: &[u8]) -> Result<IgnoredListing> {
    let active = Frozen::new(engine, path)?;
    if active.info.is_some() {
        let path = escape(path);
        return Err(Error::invalid(format!("{path} is in the past; give a path in /active")));
    }
    let asked = active.open(path)?;
    let mut listing = IgnoredListing::default();
    let inside = names(&active.inside);
    for end in 0..inside.len() + usize::from(asked.item.record.is_dir()) {
        let above = inside[..end].join(&b'/');
        listing.check_rules(engine, &above, &Located::find(engine, &active.top, &above)?)?;
    }
    let place = Filter::along(engine, &active.top, &active.inside)?;
    if let Some((path, reason)) = place.left_out {
        listing.add(engine, &path, &Located::find(engine, &active.top, &path)?, reason)?;
    } else if asked.item.record.is_dir() {
        place.around.walk(engine, &active.inside, &asked, &mut |path, file, reason| {
            match reason {
                Some(reason) => return listing.add(engine, path, file, reason).map(|()| false),
                None if file.item.record.is_dir() => listing.check_rules(engine, path, file)?,
                None => {}
            }
            Ok(true)
        })?;
    }
    listing.left_out.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(listing)
}
