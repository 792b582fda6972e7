//! A store's three directories in memory, and the states that a crash could leave them in.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::device::Device;
use crate::store::dir::{StoreDir, StoreDirs, StoreFile};

const SECTOR: usize = 512;
const DIRS: [&str; 3] = ["top", "arenas", "index"];

#[derive(Clone)]
enum Change {
    Write(usize, Arc<[u8]>),
    Resize(usize),
}

#[derive(Clone, Default)]
struct File {
    /// The name under which flushes of this file are recorded.
    label: String,
    now: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    unflushed: Vec<Change>,
}

fn write(bytes: &mut Arc<Vec<u8>>, at: usize, data: &[u8]) {
    let bytes = Arc::make_mut(bytes);
    bytes.resize(bytes.len().max(at + data.len()), 0);
    bytes[at..at + data.len()].copy_from_slice(data);
}

type Names = BTreeMap<String, usize>;
/// One atomic change to a directory: the name that it removes, and the name that it adds.
type Renaming = (Option<String>, Option<(String, usize)>);

fn rename(names: &mut Names, (gone, come): &Renaming) {
    if let Some(name) = gone {
        names.remove(name);
    }
    names.extend(come.clone());
}

#[derive(Clone, Default)]
struct Listing {
    now: Names,
    durable: Names,
    unflushed: Vec<Renaming>,
}

/// The contents of the kernel's cache and of the disk. A clone is the state that killing the server
/// would leave.
#[derive(Clone, Default)]
pub struct Image {
    files: Vec<File>,
    dirs: [Listing; 3],
}

impl Image {
    /// Keeps all that was flushed, and any of the other writes, in any order, whole or torn.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Image {
        let odds = [0.1, 0.5, 0.8, 1.0][rng.usize(..4)];
        let mut after = Image::default();
        for (listing, kept) in self.dirs.iter().zip(&mut after.dirs) {
            let mut names = listing.durable.clone();
            for step in listing.unflushed.iter().filter(|_| rng.f64() < odds) {
                rename(&mut names, step);
            }
            for number in names.values_mut() {
                after.files.push(self.files[*number].after_power_cut(odds, rng));
                *number = after.files.len() - 1;
            }
            *kept = Listing { now: names.clone(), durable: names, unflushed: Vec::new() };
        }
        after
    }

    /// The directory, name and length of every file.
    pub fn list(&self) -> Vec<(&'static str, String, usize)> {
        let files = |(dir, listing): (&'static str, &Listing)| -> Vec<_> {
            listing
                .now
                .iter()
                .map(|(name, &n)| (dir, name.clone(), self.files[n].now.len()))
                .collect()
        };
        DIRS.into_iter().zip(&self.dirs).flat_map(files).collect()
    }

    /// Whether any file contains `bytes`.
    pub fn mentions(&self, bytes: &[u8]) -> bool {
        let mut files = self.dirs.iter().flat_map(|listing| listing.now.values());
        files.any(|&n| self.files[n].now.windows(bytes.len()).any(|window| window == bytes))
    }

    pub fn edit(&mut self, dir: &str, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let listing = &self.dirs[DIRS.iter().position(|&known| known == dir).unwrap()];
        change(Arc::make_mut(&mut self.files[listing.now[name]].now));
    }
}

impl File {
    fn after_power_cut(&self, odds: f64, rng: &mut Rng) -> File {
        let mut bytes = self.durable.clone();
        let mut unflushed = self.unflushed.clone();
        unflushed.retain(|_| rng.f64() < odds);
        if rng.bool() {
            rng.shuffle(&mut unflushed);
        }
        for change in unflushed {
            match change {
                Change::Resize(len) => Arc::make_mut(&mut bytes).resize(len, 0),
                Change::Write(mut at, data) => {
                    let torn = rng.u8(..3) == 0;
                    let mut rest = &data[..];
                    while let Some(sector @ [_, ..]) =
                        rest.split_off(..rest.len().min(SECTOR - at % SECTOR))
                    {
                        if !torn || rng.bool() {
                            write(&mut bytes, at, sector);
                        }
                        at += sector.len();
                    }
                }
            }
        }
        File {
            label: self.label.clone(),
            now: bytes.clone(),
            durable: bytes,
            unflushed: Vec::new(),
        }
    }
}

type Watcher = Box<dyn FnMut(&Image) + Send>;

#[derive(Default)]
pub struct State {
    pub image: Image,
    /// Called after every change.
    pub watcher: Option<Watcher>,
    /// Whether a store is being opened, which has flushes of its own.
    pub opening: bool,
    pub flushes_seen: BTreeSet<String>,
    pub flush_to_ignore: Option<String>,
    pub flush_delay: std::time::Duration,
    pub flushes_fail: bool,
    /// How many more bytes may be written.
    pub space: Option<usize>,
    /// A byte of each arena that cannot be read.
    pub bad_byte: Option<u64>,
    pub reads: u64,
}

impl State {
    fn changed(&mut self) {
        if let Some(watch) = &mut self.watcher {
            watch(&self.image);
        }
    }

    fn flush(&mut self, label: String, persist: impl FnOnce(&mut Image)) -> io::Result<()> {
        if self.flushes_fail {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        if self.flush_to_ignore.as_ref() != Some(&label) {
            persist(&mut self.image);
        }
        self.flushes_seen.insert(label);
        self.changed();
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct Disk(pub Arc<Mutex<State>>);

impl Disk {
    pub fn with(image: Image) -> Disk {
        Disk(Arc::new(Mutex::new(State { image, ..State::default() })))
    }

    pub fn image(&self) -> Image {
        self.0.lock().image.clone()
    }

    pub fn dirs(&self) -> StoreDirs {
        let [top, arenas, index] =
            [0, 1, 2].map(|n| Arc::new(MemoryDir(self.clone(), n)) as Arc<dyn StoreDir>);
        StoreDirs { top, arenas, index }
    }
}

struct MemoryDir(Disk, usize);

impl MemoryDir {
    fn find(&self, name: &str) -> io::Result<usize> {
        self.0.0.lock().image.dirs[self.1]
            .now
            .get(name)
            .copied()
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn change(&self, step: Renaming) {
        let mut state = self.0.0.lock();
        let listing = &mut state.image.dirs[self.1];
        rename(&mut listing.now, &step);
        listing.unflushed.push(step);
        state.changed();
    }
}

impl StoreDir for MemoryDir {
    fn path(&self) -> &Path {
        Path::new(DIRS[self.1])
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.0.lock().image.dirs[self.1].now.keys().cloned().collect())
    }

    fn size(&self, name: &str) -> io::Result<u64> {
        self.open(name)?.size()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn StoreFile>> {
        Ok(Arc::new(Handle(self.0.clone(), self.find(name)?)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn StoreFile>> {
        if self.find(name).is_err() {
            let label = [name, "arena", "run"][self.1].into();
            let mut state = self.0.0.lock();
            state.image.files.push(File { label, ..File::default() });
            let number = state.image.files.len() - 1;
            drop(state);
            self.change((None, Some((name.into(), number))));
        }
        self.open(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.find(from).map(|number| self.change((Some(from.into()), Some((to.into(), number)))))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.find(name).map(|_| self.change((Some(name.into()), None)))
    }

    fn flush(&self) -> io::Result<()> {
        let mut state = self.0.0.lock();
        let label = format!(
            "names in {}{}",
            DIRS[self.1],
            if state.opening { " at the start" } else { "" }
        );
        state.flush(label, |image| {
            let listing = &mut image.dirs[self.1];
            listing.durable = listing.now.clone();
            listing.unflushed = Vec::new();
        })
    }
}

struct Handle(Disk, usize);

impl Device for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().image.files[self.1].now.len() as u64)
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let mut state = self.0.0.lock();
        state.reads += 1;
        let file = &state.image.files[self.1];
        let range = offset..offset + buf.len() as u64;
        if file.label == "arena" && state.bad_byte.is_some_and(|bad| range.contains(&bad)) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        let stored = file
            .now
            .get(range.start as usize..range.end as usize)
            .or(buf.is_empty().then_some(&[]));
        stored.map(|stored| buf.copy_from_slice(stored)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut state = self.0.0.lock();
        let data = parts.concat();
        let fits = state.space.map_or(data.len(), |space| space.min(data.len()));
        state.space = state.space.map(|space| space - fits);
        if fits > 0 {
            let file = &mut state.image.files[self.1];
            write(&mut file.now, offset as usize, &data[..fits]);
            file.unflushed.push(Change::Write(offset as usize, data[..fits].into()));
            state.changed();
        }
        if fits == data.len() { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOSPC)) }
    }

    fn flush(&self) -> io::Result<()> {
        let delay = self.0.0.lock().flush_delay;
        std::thread::sleep(delay);
        let mut state = self.0.0.lock();
        let file = &state.image.files[self.1];
        let seal = file.now.len().checked_sub(crate::store::arena::SEAL_LEN);
        let occasion = match file.unflushed.last() {
            _ if file.label != "arena" => "",
            _ if seal.is_some_and(|at| file.now[at..].starts_with(b"Vend")) => " with its seal",
            Some(Change::Resize(_)) if state.opening => " after a cut",
            _ => " with new records",
        };
        let label = format!("{}{occasion}", file.label);
        state.flush(label, |image| {
            let file = &mut image.files[self.1];
            file.durable = file.now.clone();
            file.unflushed = Vec::new();
        })
    }

    fn reserve(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Ok(())
    }
}

impl StoreFile for Handle {
    fn resize(&self, len: u64) -> io::Result<()> {
        let mut state = self.0.0.lock();
        let file = &mut state.image.files[self.1];
        if file.now.len() != len as usize {
            Arc::make_mut(&mut file.now).resize(len as usize, 0);
            file.unflushed.push(Change::Resize(len as usize));
            state.changed();
        }
        Ok(())
    }
}
