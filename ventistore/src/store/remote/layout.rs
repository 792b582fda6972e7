//! Which objects hold an arena.
//!
//! A sealed arena is usually one object. One that would take long to send is *split*: it stays in
//! the pieces that were sent while it was open, followed by *parts* with the rest. Its own object is
//! then a small *manifest*.

use std::ops::Range;
use std::sync::Arc;

use object_store::ObjectMeta;
use xxhash_rust::xxh3::Xxh3Default;

use super::fetch::OnDamage;
use super::{Remote, arena_object, tail_dir};
use crate::Result;
use crate::codec::Put;
use crate::store::arena::{self, Id, Position};
use crate::store::frame::{self, Magic};

const MAGIC: &Magic = b"Vspl";
const FRAME_LEN: usize = frame::OVERHEAD + 16;
/// A manifest is two copies of its frame. No arena is that short.
pub(super) const MANIFEST_LEN: u64 = 2 * FRAME_LEN as u64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Manifest {
    pub len: u32,
    /// Where the pieces end and the parts begin.
    pub parts_from: u32,
    /// A hash of the arena, which the names of its parts end with. So the parts of two servers that
    /// have sealed the arena differently are never mixed.
    pub tag: u64,
}

impl Manifest {
    pub fn encode(&self, id: Id, number: u32) -> Vec<u8> {
        let frame = frame::encode(MAGIC, id.seed_at(Position::start_of(number)), |body| {
            body.put_u32(self.len);
            body.put_u32(self.parts_from);
            body.put_u64(self.tag);
        });
        frame.repeat(2)
    }

    fn decode(bytes: &[u8], id: Id, number: u32) -> Result<Option<Manifest>> {
        for copy in bytes.chunks(FRAME_LEN) {
            if let Some(mut body) =
                frame::body(copy, MAGIC, id.seed_at(Position::start_of(number)))?
            {
                let manifest =
                    Manifest { len: body.u32()?, parts_from: body.u32()?, tag: body.u64()? };
                return Ok(Some(manifest).filter(|found| found.len as usize <= arena::MAX_LEN));
            }
        }
        Ok(None)
    }

    pub fn part_object(&self, start: Position) -> String {
        format!("{}.{:016x}", super::tail_object(start), self.tag)
    }

    /// Where the object with this name starts, if it is one of the arena's.
    fn start_of(&self, name: &str) -> Option<u32> {
        match name.strip_suffix(&format!(".{:016x}", self.tag)) {
            Some(part) => arena::number(part).filter(|&start| start >= self.parts_from),
            None => arena::number(name).filter(|&start| start < self.parts_from),
        }
    }
}

/// An object, and the range of its arena that it holds.
#[derive(Clone)]
pub(super) struct Object {
    pub name: String,
    pub range: Range<u64>,
}

pub(super) struct Layout {
    pub arena: u32,
    pub len: u64,
    /// In order. Where one is missing, there is a hole between the others.
    pub objects: Vec<Object>,
    pub manifest: Option<Manifest>,
    /// A hash of the objects' ETags, if the server has those. It changes when an object does.
    pub fingerprint: Option<u64>,
    /// Tells this layout from earlier ones of the same arena, in the cache.
    pub serial: u64,
}

impl Layout {
    /// Where the first range starts that no object holds.
    pub fn first_hole(&self) -> Option<u64> {
        self.holes().next().map(|hole| hole.start)
    }

    pub fn holes(&self) -> impl Iterator<Item = Range<u64>> {
        let ends = [0].into_iter().chain(self.objects.iter().map(|object| object.range.end));
        let starts = self.objects.iter().map(|object| object.range.start).chain([self.len]);
        ends.zip(starts).map(|(end, start)| end..start).filter(|hole| !hole.is_empty())
    }

    /// The objects that hold some of `range`.
    pub fn within(&self, range: &Range<u64>) -> &[Object] {
        let first = self.objects.partition_point(|object| object.range.end <= range.start);
        let rest = &self.objects[first..];
        &rest[..rest.partition_point(|object| object.range.start < range.end)]
    }
}

impl Remote {
    /// The layout of a sealed arena as it was last seen, or `None` if the remote lacks the arena.
    pub(super) async fn layout(&self, number: u32) -> Result<Option<Arc<Layout>>> {
        if let Some(layout) = self.cached_layout(number) {
            return Ok(Some(layout));
        }
        match self.fresh_layout(number).await? {
            None => self.confirm().await.map(|_| None),
            found => Ok(found),
        }
    }

    pub(super) fn cached_layout(&self, number: u32) -> Option<Arc<Layout>> {
        self.layouts.lock().get(&number).cloned()
    }

    /// Drops what is cached of an arena.
    pub(super) fn forget(&self, number: u32) {
        self.layouts.lock().remove(&number);
    }

    /// Like [`Remote::layout`], but it always asks.
    pub(super) async fn fresh_layout(&self, number: u32) -> Result<Option<Arc<Layout>>> {
        self.forget(number);
        let name = arena_object(number);
        let bucket = self.bucket()?;
        let Some(about) = bucket.about(&name).await? else { return Ok(None) };
        let len = self.clear_len(about.size).min(arena::MAX_LEN as u64);
        let object = Object { name, range: 0..len };
        let mut manifest = None;
        if len == MANIFEST_LEN {
            // It need not be authentic, since the objects that it leads to are.
            let clear = self.fetch(&object, 0..len, OnDamage::Salvage).await?;
            manifest = Manifest::decode(&clear.bytes, self.id, number)?;
        }
        let layout = Arc::new(match manifest {
            Some(manifest) => self.split_layout(number, manifest).await?,
            None => Layout {
                arena: number,
                len,
                objects: vec![object],
                manifest,
                fingerprint: self.fingerprint([&about]),
                serial: fastrand::u64(..),
            },
        });
        if layout.first_hole().is_none() {
            self.layouts.lock().insert(number, layout.clone(), 160 + 96 * layout.objects.len());
        }
        Ok(Some(layout))
    }

    /// The pieces and parts that the remote has of an arena with this manifest.
    pub(super) async fn split_layout(&self, number: u32, manifest: Manifest) -> Result<Layout> {
        let listed = self.listed_layout(number, |name| manifest.start_of(name)).await?;
        Ok(Layout { len: manifest.len.into(), manifest: Some(manifest), ..listed })
    }

    /// The pieces of an arena.
    pub(super) async fn tail_layout(&self, number: u32) -> Result<Layout> {
        self.listed_layout(number, arena::number).await
    }

    async fn listed_layout(
        &self,
        number: u32,
        start_of: impl Fn(&str) -> Option<u32>,
    ) -> Result<Layout> {
        let dir = tail_dir(number);
        let listing = self.bucket()?.objects(&dir).await?;
        let mut objects = Vec::new();
        let mut used = Vec::new();
        let mut len = 0;
        for about in &listing {
            let name = about.location.filename().unwrap_or_default();
            let Some(start) = start_of(name).map(u64::from) else { continue };
            let range = start..start.saturating_add(self.clear_len(about.size));
            // An object that cannot be right is left out, and so becomes a hole.
            if range.start >= len && range.end <= arena::MAX_LEN as u64 {
                len = range.end;
                objects.push(Object { name: format!("{dir}/{name}"), range });
                used.push(about);
            }
        }
        let fingerprint = self.fingerprint(used);
        Ok(Layout {
            arena: number,
            len,
            objects,
            manifest: None,
            fingerprint,
            serial: fastrand::u64(..),
        })
    }

    /// `None` in a directory, where a file can rot while all that is said about it stays the same.
    fn fingerprint<'a>(&self, objects: impl IntoIterator<Item = &'a ObjectMeta>) -> Option<u64> {
        let mut hash = Xxh3Default::new();
        hash.update(self.url.strip_prefix("s3:")?.as_bytes());
        for about in objects {
            hash.update(about.location.as_ref().as_bytes());
            hash.update(about.e_tag.as_ref()?.as_bytes());
            hash.update(&about.size.to_be_bytes());
        }
        Some(hash.digest())
    }
}
