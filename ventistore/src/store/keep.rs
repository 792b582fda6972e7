//! What clients tell a store to keep or let go: writes, holds and releases.
//!
//! A collection never leaves a block without all that is below it. So a block is whole if it is
//! present, and it stays whole if a collection that is under way hears of it in time. The gate sees
//! to that: each request here passes it, and a collection closes it to begin and to decide.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLockReadGuard};

use super::collect::Safeguard;
use super::ledger::{Change, Hold, Ledger, Principal};
use super::reader::Freshness;
use super::record::Key;
use super::{Cursor, Store, Written, now};
use crate::control::{Answer, HexScore};
use crate::error::FORGOTTEN;
use crate::links::children;
use crate::retention::HoldChange;
use crate::{BlockType, Error, Result, Score};

/// The most blocks without a parent that are tracked for one writer.
const MAX_PINS: usize = 100_000;
const MAX_ROOTS_READ: usize = 16;
const MAX_HOLD_NAME: usize = 512;

/// While a collection marks, the digests of the blocks that clients have relied on since it last
/// looked.
pub(super) type Touched = Option<Mutex<Vec<u64>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    Present,
    Forgotten,
    Unknown,
}

/// The tops of the trees that a connected writer has written or builds on.
#[derive(Default)]
pub(super) struct Pins {
    pub digests: HashSet<u64>,
    /// There were too many, so nothing can be collected until the writer leaves.
    pub overflowed: bool,
    /// Roots that the client has read. If it goes on to write, it may be building on them.
    roots_read: Vec<Key>,
}

impl Pins {
    fn add(&mut self, digest: u64) {
        if self.digests.len() >= MAX_PINS {
            self.overflowed = true;
            self.digests = HashSet::new();
        }
        if !self.overflowed {
            self.digests.insert(digest);
        }
    }
}

/// A connected client.
pub(crate) struct Caller {
    pub principal: Principal,
    pins: Arc<Mutex<Pins>>,
}

impl Caller {
    pub fn note_read(&self, key: Key) {
        if key.is_root() {
            let roots = &mut self.pins.lock().roots_read;
            roots.extend((roots.len() < MAX_ROOTS_READ).then_some(key));
        }
    }
}

/// The blocks that a block keeps alive. Each comes as the keys that it may have: the wire does not
/// say whether the lowest pointers lead to data or to directory blocks.
pub(super) fn links_of(key: Key, data: &[u8]) -> impl Iterator<Item = Link> + use<> {
    let kind = BlockType::from_wire(key.kind).unwrap_or(BlockType::DATA);
    children(kind, data).map(move |(score, below)| Link {
        key: Key::new(score, below),
        or: (kind.level() == 1).then(|| Key::new(score, BlockType::DIR)),
    })
}

#[derive(Clone, Copy)]
pub(super) struct Link {
    pub key: Key,
    or: Option<Key>,
}

impl Link {
    pub fn keys(self) -> impl Iterator<Item = Key> + Clone {
        [self.key].into_iter().chain(self.or)
    }
}

fn absent(key: Key) -> String {
    let kind = BlockType::from_wire(key.kind).map_or(key.kind, BlockType::number);
    format!("no block with score {} and type {kind}", key.score)
}

pub(crate) fn forgotten(key: Key) -> Error {
    Error::Refused(format!("{}: {FORGOTTEN}", absent(key)))
}

pub(super) fn root_key(root: HexScore) -> Key {
    Key::new(Score(root.0), BlockType::ROOT)
}

impl Store {
    pub fn caller(&self, principal: Principal) -> Caller {
        let pins = Arc::default();
        let mut all = self.pins.lock();
        all.retain(|pins| pins.strong_count() > 0);
        all.push(Arc::downgrade(&pins));
        Caller { principal, pins }
    }

    pub(super) fn digest(&self, key: Key) -> u64 {
        self.settings.id.digest(key)
    }

    fn touch(&self, gate: &RwLockReadGuard<Touched>, keys: impl IntoIterator<Item = Key>) {
        if let Some(touched) = gate.as_ref().filter(|_| self.heeds(Safeguard::Touches)) {
            touched.lock().extend(keys.into_iter().map(|key| self.digest(key)));
        }
    }

    /// Whether the store has a block, going by the index. It reads a record only if a part of that
    /// is condemned.
    pub fn presence(&self, key: Key) -> Result<Presence> {
        if self.write_buffer.find(key, |_| ()).is_some() {
            return Ok(Presence::Present);
        }
        let journal = self.journal.read();
        let positions = self.index.find(key)?;
        if positions.is_empty() {
            let known = key.is_root() && journal.ledger.forgotten.contains(&self.digest(key));
            return Ok(if known { Presence::Forgotten } else { Presence::Unknown });
        }
        let mut in_doubt = false;
        for position in positions.into_iter().filter(|&at| !journal.ledger.is_retired(at)) {
            match &journal.verdict {
                Some(verdict) if verdict.removes(position, self.digest(key))? => {}
                _ if journal.ledger.condemns_part_of(position) => in_doubt = true,
                _ => return Ok(Presence::Present),
            }
        }
        drop(journal);
        let found =
            in_doubt && self.find(key, &mut Cursor::default(), Freshness::Any, |_| ())?.is_some();
        Ok(if found { Presence::Present } else { Presence::Forgotten })
    }

    fn require(&self, key: Key) -> Result<()> {
        match self.presence(key)? {
            Presence::Present => Ok(()),
            Presence::Forgotten => Err(forgotten(key)),
            Presence::Unknown => Err(Error::Refused(absent(key))),
        }
    }

    /// Takes a client's block, like [`Store::write`], and protects it from collections.
    pub fn accept(
        &self,
        caller: &Caller,
        key: Key,
        data: &[u8],
        cursor: &mut Cursor,
    ) -> Result<Written> {
        let roots_read = std::mem::take(&mut caller.pins.lock().roots_read);
        for root in roots_read {
            let _ = self.build_on(caller, root);
        }
        let gate = self.gate.read();
        let links: Vec<Link> = links_of(key, data).collect();
        if self.forgets() && self.journal()?.has_removed_any() && self.heeds(Safeguard::ParentCheck)
        {
            links.iter().try_for_each(|&link| self.refuse_if_forgotten(caller, link))?;
        }
        let _writing_root = key.is_root().then(|| self.writing_root.lock());
        let is_new_root = key.is_root() && self.presence(key)? != Presence::Present;
        if self.write(key, data, cursor)? == Written::Collision {
            return Ok(Written::Collision);
        }
        let below = links.into_iter().flat_map(Link::keys);
        self.touch(&gate, below.clone().chain([key]));
        let mut pins = caller.pins.lock();
        for child in below {
            pins.digests.remove(&self.digest(child));
        }
        if !key.is_root() {
            pins.add(self.digest(key));
            return Ok(Written::Accepted);
        }
        drop(pins);
        let author = Some(&caller.principal).filter(|by| matches!(by, Principal::Tls(_)));
        let root = HexScore(key.score.0);
        if is_new_root && author.is_some() {
            self.amend(|_| Some(Change::Author(root, author.cloned())))?;
        } else if !is_new_root || self.journal.read().ledger.authors.contains_key(&root) {
            self.amend(|ledger| {
                let other = ledger.authors.get(&root).filter(|&first| Some(first) != author);
                other.map(|_| Change::Author(root, None))
            })?;
        }
        if self.forgets() && self.heeds(Safeguard::RewrittenRoots) {
            self.amend(|ledger| {
                ledger.released.contains_key(&root).then(|| Change::Unrelease(vec![root]))
            })?;
        }
        Ok(Written::Accepted)
    }

    /// Fails if a writer points to a block that it believes stored, and that has been removed. A
    /// block that the store never had may still be on its way.
    fn refuse_if_forgotten(&self, caller: &Caller, link: Link) -> Result<()> {
        if link.keys().any(|key| caller.pins.lock().digests.contains(&self.digest(key))) {
            return Ok(());
        }
        let mut gone = None;
        for key in link.keys() {
            match self.presence(key)? {
                Presence::Present => return Ok(()),
                Presence::Forgotten => gone = Some(key),
                Presence::Unknown => {}
            }
        }
        let why = match gone {
            Some(key) => forgotten(key).to_string(),
            None if self.index_knows_what_was_removed()? => return Ok(()),
            None => format!("{}, and a collection may have removed it", absent(link.key)),
        };
        Err(Error::Refused(format!("a new block points to an old one, but there is {why}")))
    }

    /// A rebuilt index has no tombstones. That shows in the oldest forgotten roots.
    fn index_knows_what_was_removed(&self) -> Result<bool> {
        for &digest in self.journal()?.ledger.forgotten.iter().take(8) {
            if self.index.find_digest(digest)?.is_empty() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Keeps a block, with all below it, while `caller` is connected.
    pub fn build_on(&self, caller: &Caller, key: Key) -> Result<()> {
        let gate = self.gate.read();
        if self.forgets() {
            drop(self.journal()?);
        }
        self.require(key)?;
        self.touch(&gate, [key]);
        caller.pins.lock().add(self.digest(key));
        Ok(())
    }

    pub fn hold(&self, by: &Principal, name: &str, keys: &[Key], how: HoldChange) -> Result<()> {
        if !(1..=MAX_HOLD_NAME).contains(&name.len()) {
            return Err(Error::Invalid(format!("a hold's name has 1 to {MAX_HOLD_NAME} bytes")));
        }
        drop(self.journal()?);
        let keys = keys.iter().copied().filter(|key| !key.score.is_zero());
        let gate = self.gate.read();
        if self.heeds(Safeguard::HoldCheck) {
            keys.clone().try_for_each(|key| self.require(key))?;
        }
        self.touch(&gate, keys.clone());
        let blocks: BTreeSet<u64> = keys.map(|key| self.digest(key)).collect();
        self.amend(|ledger| {
            let named: Vec<&Hold> = ledger.holds.iter().filter(|old| old.name == name).collect();
            let unchanged = match (how, &named[..]) {
                (_, []) => blocks.is_empty(),
                (HoldChange::Add, [old]) => old.by == *by && old.blocks.is_superset(&blocks),
                (HoldChange::Replace, [old]) => old.by == *by && old.blocks == blocks,
                _ => false,
            };
            let hold = Hold { name: name.into(), by: by.clone(), time: now(), blocks };
            (!unchanged).then_some(match how {
                HoldChange::Add => Change::AddToHold(hold),
                HoldChange::Replace => Change::ReplaceHold(hold),
            })
        })?;
        drop(gate);
        self.sync()
    }

    /// Releases all of `roots` that the store has, or none.
    pub fn release(&self, by: &Principal, roots: &[HexScore]) -> Result<Answer> {
        let ask = "the store's owner can, with `venti forget`";
        if *by == Principal::Anonymous {
            return Ok(Answer::Forbidden(format!(
                "a client without TLS cannot release roots; {ask}"
            )));
        }
        drop(self.journal()?);
        let mut stored = Vec::new();
        for &root in roots {
            if self.presence(root_key(root))? == Presence::Present {
                stored.push(root);
            }
        }
        let foreign = |ledger: &Ledger, stored: &[HexScore]| {
            let is_own =
                |root: &HexScore| *by == Principal::Owner || ledger.authors.get(root) == Some(by);
            stored.iter().find(|root| !is_own(root) && !ledger.released.contains_key(root)).copied()
        };
        let mut refused = foreign(&self.journal()?.ledger, &stored);
        if refused.is_none() && !stored.is_empty() {
            self.begin_forgetting()?;
            self.amend(|ledger| {
                refused = foreign(ledger, &stored);
                refused.is_none().then(|| Change::Release { roots: stored, time: now() })
            })?;
            self.sync()?;
        }
        Ok(match refused.map(|root| Score(root.0)) {
            Some(root) => Answer::Forbidden(format!(
                "this client cannot release the root {root}, which another has written; {ask}"
            )),
            None => Answer::Released {
                grace: self.settings.grace(),
                automatic: self.collector.is_automatic,
            },
        })
    }

    /// Undoes the release of `roots`. Fails, and changes nothing, if one has been removed.
    pub fn unrelease(&self, roots: &[HexScore]) -> Result<()> {
        drop(self.journal()?);
        let keys = roots.iter().copied().map(root_key);
        let gate = self.gate.read();
        keys.clone().try_for_each(|key| self.require(key))?;
        self.touch(&gate, keys);
        self.amend(|_| Some(Change::Unrelease(roots.to_vec())))?;
        drop(gate);
        self.sync()
    }

    /// Lets collections run again after damage to the ledger.
    pub fn trust_holds(&self) -> Result<()> {
        self.amend(|ledger| ledger.damaged.then_some(Change::TrustHolds))?;
        self.sync()
    }
}
