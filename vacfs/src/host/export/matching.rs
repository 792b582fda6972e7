//! Passes on those events of a walk that concern the files which patterns select.

use super::walk::{ArchivedFile, Event, Role};
use crate::error::Result;
use crate::host::Globs;
use crate::host::pipeline::BatchSender;

/// A directory that the walk is in.
struct Level {
    selected: bool,
    /// The directory, until it turns out to have a selected file below it.
    unsent: Option<Box<ArchivedFile>>,
}

/// A file is selected if the last pattern that matches it says so, or else if its directory is.
pub(super) struct MatchingSender<'a> {
    globs: &'a Globs,
    events: &'a mut BatchSender<Event>,
    levels: Vec<Level>,
}

impl<'a> MatchingSender<'a> {
    pub fn new(globs: &'a Globs, events: &'a mut BatchSender<Event>) -> MatchingSender<'a> {
        MatchingSender { globs, events, levels: Vec::new() }
    }

    fn selects(&self, archived: &ArchivedFile) -> bool {
        let inherited = self.levels.last().map_or(self.globs.is_empty(), |level| level.selected);
        let rule = self.globs.decide(&archived.path, archived.item.record.is_dir());
        rule.map_or(inherited, |rule| rule.ignores)
    }

    fn send_ancestors(&mut self) -> Result<()> {
        let first = self.levels.partition_point(|level| level.unsent.is_none());
        for mut archived in self.levels[first..].iter_mut().filter_map(|level| level.unsent.take())
        {
            archived.role = Role::Ancestor;
            self.events.send(Event::Enter(archived), 0)?;
        }
        Ok(())
    }

    pub fn enter(&mut self, archived: Box<ArchivedFile>) -> Result<()> {
        if !self.selects(&archived) {
            self.levels.push(Level { selected: false, unsent: Some(archived) });
            return Ok(());
        }
        self.send_ancestors()?;
        self.levels.push(Level { selected: true, unsent: None });
        self.events.send(Event::Enter(archived), 0)
    }

    pub fn leave(&mut self) -> Result<()> {
        match self.levels.pop() {
            Some(Level { unsent: None, .. }) => self.events.send(Event::Leave, 0),
            _ => Ok(()),
        }
    }

    /// If the file is selected, calls `start_reading`, which returns how many bytes it asked for.
    pub fn file(
        &mut self,
        archived: Box<ArchivedFile>,
        start_reading: impl FnOnce() -> u64,
    ) -> Result<()> {
        if !self.selects(&archived) {
            return Ok(());
        }
        self.send_ancestors()?;
        self.events.send(Event::File(archived), start_reading())
    }
}
