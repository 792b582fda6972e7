//! All that can be seen of a tree through a [`Volume`], in a form that can be compared.

use std::collections::{BTreeMap, HashMap};

use vacfs::error::Result;
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::format::{Kind, Time, Xattrs};
use vacfs::volume::{Ino, Stat, Volume};
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileDump {
    pub kind: Kind,
    pub perm: u16,
    pub uid: u32,
    pub nlink: u32,
    pub size: u64,
    /// A hash of the content or target.
    pub content: u64,
    pub used: u64,
    pub xattrs: u64,
    pub no_archive: bool,
    /// Modification and change.
    pub times: [Time; 2],
    /// Equal for the names of one file, and for no others.
    pub file: u64,
}

/// By path, which is empty for the top.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TreeDump(pub BTreeMap<String, FileDump>);

impl FileDump {
    pub fn with_xattrs(self, all: &Xattrs) -> FileDump {
        FileDump {
            xattrs: xxh3_64(&all.encode()),
            no_archive: all.0.contains_key(NO_ARCHIVE),
            ..self
        }
    }

    pub fn of(volume: &dyn Volume, stat: Stat) -> Result<FileDump> {
        let Stat { ino, kind, perm, uid, nlink, size, used, mtime, ctime, .. } = stat;
        let content = match kind {
            Kind::File => volume.read(ino, 0, usize::MAX)?,
            Kind::Symlink => volume.read_link(ino)?,
            _ => Vec::new(),
        };
        let content = xxh3_64(&content);
        let times = [mtime, ctime];
        let seen = FileDump {
            kind,
            perm,
            uid,
            nlink,
            size,
            content,
            used,
            times,
            file: ino.0,
            ..FileDump::default()
        };
        Ok(seen.with_xattrs(&volume.xattrs(ino)?))
    }
}

impl TreeDump {
    pub fn take(volume: &dyn Volume, top: Ino) -> Result<TreeDump> {
        let mut dump = TreeDump::default();
        let mut held = Vec::new();
        let result = dump.add(volume, String::new(), volume.stat(top)?, &mut held);
        for ino in held {
            volume.forget(ino, 1);
        }
        result.map(|()| dump.renumbered())
    }

    fn add(
        &mut self,
        volume: &dyn Volume,
        path: String,
        stat: Stat,
        held: &mut Vec<Ino>,
    ) -> Result<()> {
        let mut from = 0;
        let mut more = stat.kind == Kind::Directory;
        while more {
            let page = volume.list(stat.ino, from, 5)?;
            more = !page.is_empty();
            held.extend(page.iter().flat_map(|one| one.stat).map(|stat| stat.ino));
            for one in page {
                let child = one
                    .stat
                    .ok_or_else(|| vacfs::error::Error::damaged("a file cannot be looked up"))?;
                from = one.next;
                // The noise that the power tests make during commits is no part of the model.
                if one.name != b"noise" {
                    self.add(
                        volume,
                        format!("{path}/{}", String::from_utf8_lossy(&one.name)),
                        child,
                        held,
                    )?;
                }
            }
        }
        assert!(
            self.0.insert(path, FileDump::of(volume, stat)?).is_none(),
            "a name is listed twice"
        );
        Ok(())
    }

    /// Numbers the files in the order of their first names.
    pub fn renumbered(mut self) -> TreeDump {
        let mut numbers = HashMap::new();
        for seen in self.0.values_mut() {
            let next = numbers.len() as u64;
            seen.file = *numbers.entry(seen.file).or_insert(next);
        }
        self
    }

    pub fn timeless(mut self) -> TreeDump {
        for seen in self.0.values_mut() {
            seen.times = Default::default();
        }
        self
    }

    /// For trees whose block sizes may differ.
    pub fn sizeless(mut self) -> TreeDump {
        for seen in self.0.values_mut() {
            seen.used = 0;
        }
        self
    }

    /// Counts links from the names that there are.
    pub fn recounted(mut self) -> TreeDump {
        let mut names = HashMap::<u64, u32>::new();
        let mut subdirs = HashMap::<String, u32>::new();
        for (path, seen) in &self.0 {
            *names.entry(seen.file).or_default() += 1;
            if let Some((parent, _)) =
                path.rsplit_once('/').filter(|_| seen.kind == Kind::Directory)
            {
                *subdirs.entry(parent.into()).or_default() += 1;
            }
        }
        for (path, seen) in &mut self.0 {
            let is_dir = seen.kind == Kind::Directory;
            seen.nlink =
                if is_dir { 2 + subdirs.get(path).unwrap_or(&0) } else { names[&seen.file] };
        }
        self.renumbered()
    }

    /// What an archive keeps of it.
    pub fn archived(mut self) -> TreeDump {
        let left_out: Vec<String> = self
            .0
            .iter()
            .filter(|(_, seen)| seen.no_archive)
            .map(|(path, _)| format!("{path}/"))
            .collect();
        self.0.retain(|path, _| !left_out.iter().any(|dir| path.starts_with(dir)));
        self.0.retain(|_, seen| !seen.no_archive || seen.kind == Kind::Directory);
        self.recounted()
    }

    /// The same without what is at `path`.
    pub fn without(mut self, path: &str) -> TreeDump {
        self.0.retain(|name, _| name != path && !name.starts_with(&format!("{path}/")));
        self.recounted()
    }

    #[track_caller]
    pub fn assert_is(&self, expected: &TreeDump, what: &str) {
        for path in self.0.keys().chain(expected.0.keys()) {
            assert_eq!(self.0.get(path), expected.0.get(path), "{path:?} in {what}");
        }
    }
}

impl super::rig::Rig {
    pub fn dump(&self, path: &str) -> Result<TreeDump> {
        self.at(path, |top| TreeDump::take(&*self.fs, top))
    }
}
