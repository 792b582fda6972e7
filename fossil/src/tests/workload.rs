//! Random calls, made on the file system and on a simple model of it, whose answers must agree.

use std::collections::{BTreeMap, HashMap};

use fastrand::Rng;
use vacfs::error::{Errno, Result};
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::format::{Kind, Xattrs};
use vacfs::volume::{Ino, NewFile, Rename, SetAttr, Volume, XattrChange};
use xxhash_rust::xxh3::xxh3_64;

use super::dump::{FileDump, TreeDump};
use super::rig::{Rig, noise, split};

const BLOCK: usize = 1024;

#[derive(Clone, Default)]
struct File {
    kind: Kind,
    perm: u16,
    uid: u32,
    content: Vec<u8>,
    xattrs: Xattrs,
}

/// Paths start at `/active`, which is the empty one.
#[derive(Clone)]
pub struct Model {
    files: HashMap<u64, File>,
    names: BTreeMap<String, u64>,
}

fn within(path: &str, dir: &str) -> bool {
    path.strip_prefix(dir).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Model {
    pub fn new() -> Model {
        let top = File {
            kind: Kind::Directory,
            perm: 0o755,
            uid: nix::unistd::geteuid().as_raw(),
            ..File::default()
        };
        Model { files: [(0, top)].into(), names: [(String::new(), 0)].into() }
    }

    fn seen(&self, id: u64) -> FileDump {
        let File { kind, perm, uid, content, xattrs } = &self.files[&id];
        let leaves = content.chunks(BLOCK).filter(|leaf| leaf.iter().any(|&b| b != 0)).count();
        let (size, used) = if *kind == Kind::Directory {
            (4096, 4096)
        } else {
            (content.len() as u64, (leaves * BLOCK) as u64)
        };
        FileDump {
            kind: *kind,
            perm: *perm,
            uid: *uid,
            size,
            used,
            content: xxh3_64(content),
            file: id,
            ..FileDump::default()
        }
        .with_xattrs(xattrs)
    }

    pub fn dump(&self) -> TreeDump {
        TreeDump(self.names.iter().map(|(path, &id)| (path.clone(), self.seen(id))).collect())
            .recounted()
    }

    fn is_dir(&self, path: &str) -> Option<bool> {
        self.names.get(path).map(|id| self.files[id].kind == Kind::Directory)
    }

    fn add(&mut self, file: File) -> u64 {
        let id = self.files.len() as u64;
        self.files.insert(id, file);
        id
    }

    /// Takes a subtree out, with paths from its top.
    fn take(&mut self, top: &str) -> Vec<(String, u64)> {
        self.names
            .extract_if(.., |path, _| within(path, top))
            .map(|(path, id)| (path[top.len()..].into(), id))
            .collect()
    }

    fn put(&mut self, top: &str, tree: Vec<(String, u64)>) {
        self.names.extend(tree.into_iter().map(|(rest, id)| (format!("{top}{rest}"), id)));
    }

    fn remove(&mut self, path: &str, is_dir: bool) -> Result<(), Errno> {
        match (is_dir, self.is_dir(path).ok_or(Errno::ENOENT)?) {
            (true, false) => Err(Errno::ENOTDIR),
            (false, true) => Err(Errno::EISDIR),
            _ if self.names.keys().filter(|other| within(other, path)).count() > 1 => {
                Err(Errno::ENOTEMPTY)
            }
            _ => self.names.remove(path).map(drop).ok_or(Errno::ENOENT),
        }
    }

    fn rename(&mut self, from: &str, to: &str, how: Rename) -> Result<(), Errno> {
        let is_dir = self.is_dir(from).ok_or(Errno::ENOENT)?;
        let there = self.names.get(to).copied();
        match (how, there) {
            (Rename::Exchange, None) => return Err(Errno::ENOENT),
            (Rename::NoReplace, Some(_)) => return Err(Errno::EEXIST),
            (_, Some(id)) if id == self.names[from] => return Ok(()),
            _ if within(to, from) || how == Rename::Exchange && within(from, to) => {
                return Err(Errno::EINVAL);
            }
            (Rename::Replace, Some(_)) => self.remove(to, is_dir)?,
            _ => {}
        }
        let moved = self.take(from);
        let other = self.take(to);
        self.put(to, moved);
        self.put(from, other);
        Ok(())
    }

    /// The same without what is at `path`.
    pub fn without(mut self, path: &str) -> Model {
        self.take(path);
        self
    }

    fn is_marked(&self, path: &str) -> bool {
        self.names.get(path).is_some_and(|id| self.files[id].xattrs.0.contains_key(NO_ARCHIVE))
    }

    /// What an archive keeps.
    pub fn archived(&self) -> Model {
        let kept = self.dump().archived();
        Model {
            names: self
                .names
                .clone()
                .into_iter()
                .filter(|(path, _)| kept.0.contains_key(path))
                .collect(),
            ..self.clone()
        }
    }
}

pub struct Workload {
    pub rng: Rng,
    pub model: Model,
    /// Files that the kernel would have in its cache, or a program open.
    held: Vec<(Ino, u64)>,
    /// The most bytes in one write. Files grow to a few times that.
    pub reach: usize,
    pub max_names: usize,
}

fn active(path: &str) -> String {
    format!("/active{path}")
}

#[track_caller]
fn agree(actual: Result<()>, expected: Result<(), Errno>, what: &str) {
    assert_eq!(
        actual.map_err(|error| error.to_string()),
        expected.map_err(|errno| errno.desc().into()),
        "{what}"
    );
}

impl Workload {
    pub fn new(seed: u64, reach: usize, max_names: usize) -> Workload {
        Workload {
            rng: Rng::with_seed(seed),
            model: Model::new(),
            held: Vec::new(),
            reach,
            max_names,
        }
    }

    /// To be called when the file system has been opened anew.
    pub fn remounted(&mut self) {
        self.held.clear();
    }

    pub fn let_go(&mut self, rig: &Rig) {
        for (ino, _) in self.held.drain(..) {
            rig.fs.forget(ino, 1);
        }
    }

    fn pick(&mut self, model: Option<&Model>, wanted: impl Fn(&File) -> bool) -> Option<String> {
        let model = model.unwrap_or(&self.model);
        let fitting: Vec<_> =
            model.names.iter().filter(|(_, id)| wanted(&model.files[id])).collect();
        self.rng.choice(fitting).map(|(path, _)| path.clone())
    }

    fn any_name(&mut self) -> String {
        let dir = self.pick(None, |file| file.kind == Kind::Directory).unwrap();
        let letter = self.rng.char('a'..='l').to_string();
        format!("{dir}/{}", letter.repeat(if self.rng.u8(..8) == 0 { 255 } else { 1 }))
    }

    fn likely_name(&mut self) -> String {
        self.pick(None, |_| true)
            .filter(|path| !path.is_empty() && self.rng.u8(..8) > 0)
            .unwrap_or_else(|| self.any_name())
    }

    /// Looks up a file, which may be one that has lost its name.
    fn hold(&mut self, rig: &Rig, wanted: impl Fn(&File) -> bool) -> Option<(Ino, u64)> {
        let open =
            self.rng.choice(self.held.clone()).filter(|(_, id)| wanted(&self.model.files[id]));
        if open.is_some() && self.rng.bool() {
            return open;
        }
        let path = self.pick(None, wanted)?;
        let full = active(&path);
        let (dir, name) = split(&full);
        let found = (
            rig.at(dir, |dir| rig.fs.lookup(dir, name)).unwrap().unwrap().ino,
            self.model.names[&path],
        );
        for &(ino, id) in &self.held {
            assert_eq!(ino == found.0, id == found.1, "inode numbers tell files apart");
        }
        self.held.push(found);
        Some(found)
    }

    pub fn step(&mut self, rig: &Rig) {
        let crowded = self.model.names.len() > self.max_names;
        match self.rng.u8(..20) {
            0..5 if !crowded => self.create(rig),
            5 if !crowded => self.link(rig),
            0..7 => {
                let path = self.likely_name();
                let is_dir = self.model.is_dir(&path).unwrap_or(false) ^ (self.rng.u8(..10) == 0);
                let actual = rig
                    .at(&active(split(&path).0), |dir| rig.fs.remove(dir, split(&path).1, is_dir));
                agree(actual, self.model.remove(&path, is_dir), &format!("remove {path}"));
            }
            7..10 => self.rename(rig),
            10..15 => self.edit(rig),
            15 => self.copy(rig),
            16..18 => self.describe(rig),
            _ => {
                if let Some((ino, id)) = self.hold(rig, |_| true) {
                    let seen = FileDump::of(&*rig.fs, rig.fs.stat(ino).unwrap()).unwrap();
                    assert_eq!(
                        FileDump { nlink: 0, file: id, times: Default::default(), ..seen },
                        self.model.seen(id)
                    );
                }
            }
        }
        while self.held.len() > self.rng.usize(..24) {
            rig.fs.forget(self.held.swap_remove(self.rng.usize(..self.held.len())).0, 1);
        }
    }

    fn create(&mut self, rig: &Rig) {
        let kind = [
            Kind::File,
            Kind::File,
            Kind::File,
            Kind::Directory,
            Kind::Directory,
            Kind::Symlink,
            Kind::Fifo,
        ][self.rng.usize(..7)];
        let target =
            if kind == Kind::Symlink { vec![b't'; self.rng.usize(1..2000)] } else { Vec::new() };
        let path = self.any_name();
        let new = NewFile { kind, perm: 0o666, umask: 0o022, uid: 7, target, ..NewFile::default() };
        let (dir, name) = split(&path);
        let taken = self.model.names.contains_key(&path);
        let unnamed = kind == Kind::File && !taken && self.rng.u8(..5) == 0;
        let made = rig.at(&active(dir), |dir| match unnamed {
            true => rig.fs.create_unnamed(dir, &new).and_then(|file| {
                rig.fs.link(file.ino, dir, name).inspect(|_| rig.fs.forget(file.ino, 1))
            }),
            false => rig.fs.create(dir, name, &new),
        });
        agree(
            made.clone().map(drop),
            if taken { Err(Errno::EEXIST) } else { Ok(()) },
            &format!("create {path}"),
        );
        if let Ok(stat) = made {
            let id = self.model.add(File {
                kind,
                perm: 0o644,
                uid: 7,
                content: new.target,
                ..File::default()
            });
            self.model.names.insert(path, id);
            self.held.push((stat.ino, id));
        }
    }

    fn link(&mut self, rig: &Rig) {
        let (Some(from), to) =
            (self.pick(None, |file| file.kind != Kind::Directory), self.any_name())
        else {
            return;
        };
        let id = self.model.names[&from];
        let taken = self.model.names.contains_key(&to);
        agree(
            rig.link(&active(&from), &active(&to)),
            if taken { Err(Errno::EEXIST) } else { Ok(()) },
            &format!("link {from} {to}"),
        );
        self.model.names.entry(to).or_insert(id);
    }

    fn rename(&mut self, rig: &Rig) {
        let from = self.likely_name();
        let to = if self.rng.bool() { self.any_name() } else { self.likely_name() };
        let how = [Rename::Replace, Rename::Replace, Rename::NoReplace, Rename::Exchange]
            [self.rng.usize(..4)];
        let (from_dir, from_name) = split(&from);
        let (to_dir, to_name) = split(&to);
        let actual = rig.at(&active(from_dir), |a| {
            rig.at(&active(to_dir), |b| rig.fs.rename((a, from_name), (b, to_name), how))
        });
        agree(actual, self.model.rename(&from, &to, how), &format!("rename {from} {to} {how:?}"));
    }

    fn edit(&mut self, rig: &Rig) {
        let Some((ino, id)) = self.hold(rig, |file| file.kind == Kind::File) else { return };
        let mut size = |scale: usize| match self.rng.u8(..4) {
            0 => self.rng.usize(..=scale) / BLOCK * BLOCK,
            1 => self.rng.usize(..=scale),
            _ => self.rng.usize(..=scale.min(3 * BLOCK)),
        };
        let start = size(self.reach.max(64 * BLOCK) * 2);
        let len = size(self.reach).max(1);
        let content = &mut self.model.files.get_mut(&id).unwrap().content;
        let end = start + len;
        match self.rng.u8(..10) {
            0 | 1 => {
                rig.fs
                    .change(ino, &SetAttr { size: Some(start as u64), ..SetAttr::default() })
                    .unwrap();
                content.resize(start, 0);
            }
            2 => {
                let extend = self.rng.bool();
                rig.fs.allocate(ino, start as u64..end as u64, true, extend).unwrap();
                content.resize(content.len().max(if extend { end } else { 0 }), 0);
                for byte in content.iter_mut().take(end).skip(start) {
                    *byte = 0;
                }
            }
            choice => {
                let data = if choice == 3 { vec![0; len] } else { noise(self.rng.u64(..), len) };
                rig.fs.write(ino, start as u64, &data).unwrap();
                content.resize(content.len().max(end), 0);
                content[start..end].copy_from_slice(&data);
            }
        }
    }

    fn copy(&mut self, rig: &Rig) {
        let mut file = || self.hold(rig, |file| file.kind == Kind::File);
        let Some((from, to)) = file().zip(file()).filter(|(from, to)| from != to) else { return };
        let source = self.model.files[&from.1].content.clone();
        let mut offset = |most: usize| match self.rng.u8(..4) {
            0 => self.rng.usize(..=most),
            1 => self.rng.usize(..=most) / BLOCK * BLOCK,
            _ => 0,
        };
        let start = offset(source.len());
        let at = offset(64 * BLOCK);
        let len = (source.len() - start).min(2 * self.reach);
        let copied =
            rig.fs.copy((from.0, start as u64), (to.0, at as u64), 2 * self.reach as u64).unwrap();
        assert_eq!(copied, len as u64);
        let content = &mut self.model.files.get_mut(&to.1).unwrap().content;
        if len > 0 {
            content.resize(content.len().max(at + len), 0);
            content[at..][..len].copy_from_slice(&source[start..][..len]);
        }
    }

    fn describe(&mut self, rig: &Rig) {
        let Some((ino, id)) = self.hold(rig, |_| true) else { return };
        let file = self.model.files.get_mut(&id).unwrap();
        if self.rng.u8(..3) == 0 {
            file.perm = self.rng.u16(..0o1000);
            file.uid = [0, 7, 4_000_000_000][self.rng.usize(..3)];
            rig.fs
                .change(
                    ino,
                    &SetAttr { perm: Some(file.perm), uid: Some(file.uid), ..SetAttr::default() },
                )
                .unwrap();
            return;
        }
        let name = [&b"user.a"[..], b"user.b", if id == 0 { b"user.c" } else { NO_ARCHIVE }]
            [self.rng.usize(..3)];
        let value = noise(self.rng.u64(..), [0, 10, 200, 3000][self.rng.usize(..4)]);
        let change = if file.xattrs.0.remove(name).is_some() && self.rng.bool() {
            XattrChange::Remove
        } else {
            XattrChange::Set(&value)
        };
        rig.fs.change_xattr(ino, name, change, true).unwrap();
        if change != XattrChange::Remove {
            file.xattrs.0.insert(name.into(), value);
        }
    }

    /// Fetches, pins, unpins or evicts something.
    pub fn move_between_tiers(&mut self, rig: &Rig) {
        let path = active(&self.pick(None, |_| true).unwrap());
        // The top has the noise in it, which is larger than a small disk.
        if path == "/active" {
            return;
        }
        let pins = rig.pins();
        match self.rng.u8(..5) {
            choice @ (0 | 1) => {
                let fetched = if choice == 0 { rig.fetch(&path) } else { rig.pin(&path) };
                // A small disk may be full of noise that is not archived.
                if let Err(error) = fetched {
                    assert!(
                        error.to_string().contains("has room for") && rig.usage().available < 200,
                        "{error}"
                    );
                }
            }
            2 | 3 if !pins.is_empty() => {
                drop(rig.fs.fetcher().unpin(&[pins[0].clone().into()]).unwrap())
            }
            _ => match rig.fs.reclaimer().evict(Some(path.as_bytes())) {
                Err(error) => assert!(
                    error.to_string().contains("is pinned")
                        && pins.iter().any(|pin| within(&path, pin)),
                    "{error}"
                ),
                Ok(_) => assert!(!pins.iter().any(|pin| within(&path, pin))),
            },
        }
    }

    /// Restores something from the tree at `path`, which is like `past`.
    pub fn restore(&mut self, rig: &Rig, path: &str, past: &Model) {
        let from = self.pick(Some(past), |_| true).unwrap();
        let has_parent =
            from.rsplit_once('/').is_none_or(|(dir, _)| self.model.is_dir(dir) == Some(true));
        let (from, to) = match self.rng.u8(..9) {
            0 => (from, String::new()),
            1 | 2 => (String::new(), String::new()),
            3..6 if has_parent => (from.clone(), from),
            _ => (from, self.any_name()),
        };
        let tree = past.clone().take(&from);
        let is_dir = past.is_dir(&from) == Some(true);
        // The power tests have a file at the top that the model knows nothing of.
        let spreads_noise = from.is_empty() && !to.is_empty() && rig.stat("/active/noise").is_ok();
        let placeholder = path.starts_with("/archive") && past.seen(tree[0].1).no_archive;
        if spreads_noise
            || placeholder
            || to.is_empty() && !is_dir
            || self.model.names.len() + tree.len() > 2 * self.max_names
        {
            return;
        }
        // The names in a replaced tree count as links for as long as a program is in it.
        self.let_go(rig);
        let snapshots = rig.snaps();
        let present = rig.dump("/active").unwrap();
        let restored = match rig.fs.restore(
            format!("{path}{from}").as_bytes(),
            Some(active(&to).as_bytes()),
            true,
        ) {
            // Copies of copies may be more than a small disk holds.
            Err(error) if error.to_string().contains("the restore needs") => {
                rig.dump("/active").unwrap().assert_is(&present, "/active after a refused restore");
                return assert!(snapshots.iter().all(|snapshot| rig.snaps().contains(snapshot)));
            }
            outcome => outcome.unwrap(),
        };
        // Every version that a snapshot held is still there, and so is all that was replaced.
        let after = rig.snaps();
        assert!(
            snapshots.iter().all(|snapshot| after.contains(snapshot)),
            "a restore dropped a snapshot"
        );
        assert_eq!(restored.snapshot.is_some(), self.model.names.contains_key(&to));
        if let Some(snapshot) = restored.snapshot.map(|path| String::from_utf8(path).unwrap()) {
            rig.dump(&snapshot).unwrap().assert_is(&present, "the restore's snapshot");
        }
        let mut copies = HashMap::new();
        // A file that the restore had no need to change keeps its names outside the tree.
        let ino = |path: &str| rig.stat(&active(path)).unwrap().ino;
        // A marked file is missing from an archive for that reason alone, and may stay.
        let restores = |name: &str| tree.iter().any(|(rest, _)| name == format!("{to}{rest}"));
        let mut spared = self.model.clone().take(&to);
        spared.retain(|(rest, _)| {
            !restores(&format!("{to}{rest}")) && rig.stat(&active(&format!("{to}{rest}"))).is_ok()
        });
        let mut marked: Vec<String> =
            self.model.names.keys().filter(|name| self.model.is_marked(name)).cloned().collect();
        for (rest, _) in &spared {
            let name = format!("{to}{rest}");
            assert!(
                path.starts_with("/archive") && marked.iter().any(|top| within(&name, top)),
                "{name} is still there"
            );
        }
        marked.retain(|name| restores(name));
        let outside: HashMap<Ino, u64> = self
            .model
            .names
            .iter()
            .filter(|(path, _)| {
                !within(path, &to) || spared.iter().any(|(rest, _)| **path == format!("{to}{rest}"))
            })
            .map(|(path, id)| (ino(path), *id))
            .collect();
        for (rest, id) in &tree {
            if let Some(&kept) = outside.get(&ino(&format!("{to}{rest}"))) {
                assert_eq!(FileDump { file: kept, ..past.seen(*id) }, self.model.seen(kept));
                copies.insert(*id, kept);
            }
        }
        // A directory that is replaced by a directory stays the same file.
        if let Some(&id) =
            self.model.names.get(&to).filter(|_| is_dir && self.model.is_dir(&to) == Some(true))
        {
            self.model.files.insert(id, past.files[&tree[0].1].clone());
            copies.insert(tree[0].1, id);
        }
        let copy = |(rest, id): (String, u64)| {
            (rest, *copies.entry(id).or_insert_with(|| self.model.add(past.files[&id].clone())))
        };
        let tree = tree.into_iter().map(copy).collect();
        self.model.take(&to);
        self.model.put(&to, tree);
        self.model.put(&to, spared);
        // No path loses its mark.
        for name in marked {
            let value =
                rig.at(&active(&name), |ino| rig.fs.xattrs(ino)).unwrap().0.remove(NO_ARCHIVE);
            let file = self.model.files.get_mut(&self.model.names[&name]).unwrap();
            file.xattrs.0.entry(NO_ARCHIVE.into()).or_insert(value.expect("the mark"));
        }
    }
}
