//! The store on a disk in memory.

mod behaviour;
mod damage;
mod disk;
mod forget;
mod forget_power;
mod power;
mod scrub;
mod trees;

use super::arena::{self, Id};
use super::check::{Prefer, Report};
use super::inspector::{Inspector, Scope};
use super::record::Key;
use super::settings::Settings;
use super::{Cursor, Store, Tuning, Written};
use crate::{BlockType, Result, Score};
use disk::Disk;

fn settings() -> Settings {
    Settings { arena_size: arena::MIN_SIZE, ..Settings::new(Id([1; 16])) }
}

/// Makes runs of the index after only a few blocks.
fn tuning() -> Tuning {
    Tuning { checkpoint_blocks: 6, ..Tuning::default() }
}

fn open(disk: &Disk) -> Result<Store> {
    let found = Settings::load(&disk.dirs())?;
    Store::open(disk.dirs(), found.unwrap_or_else(settings), tuning())
}

fn check(disk: &Disk) -> Result<Report> {
    Inspector::in_dirs(disk.dirs(), Scope::Local)?.check(Prefer::Local, |_| ())
}

/// Every third one compresses.
fn block(number: u64, len: usize) -> Vec<u8> {
    let mut data = number.to_be_bytes().to_vec();
    data.resize(len, b'.');
    if !number.is_multiple_of(3) {
        fastrand::Rng::with_seed(number).fill(&mut data[8..]);
    }
    data
}

impl Store {
    fn put(&self, data: &[u8]) -> Result<()> {
        let key = Key::new(self.score(data), BlockType::DATA);
        assert_eq!(self.write(key, data, &mut Cursor::default())?, Written::Accepted);
        Ok(())
    }

    /// Whether the store has this block. Wrong bytes are a panic.
    fn has(&self, data: &[u8]) -> Result<bool> {
        let key = Key::new(self.score(data), BlockType::DATA);
        Ok(self.read(key, &mut Cursor::default(), |stored| assert_eq!(stored, data))?.is_some())
    }

    /// Appends what has been written, without a flush.
    fn append(&self) -> Result<()> {
        self.write_buffer.drain(&|group, packed| self.commit(group, packed))
    }

    fn seal(&self) -> Result<()> {
        self.log.seal(self.log.end().arena)
    }

    fn merge(&self) -> Result<()> {
        self.index.merge(&false.into())
    }
}
