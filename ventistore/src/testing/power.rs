//! A device that records its writes and flushes, and yields the states a power cut could leave.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::device::Device;

const SECTOR: usize = 512;
const PAGE: usize = 8192;

/// The contents of a device. Copies share their pages.
#[derive(Clone, Default)]
pub struct Image {
    size: u64,
    pages: HashMap<u64, Arc<[u8; PAGE]>>,
}

impl Image {
    /// An image of `size` zero bytes.
    pub fn zeroed(size: u64) -> Image {
        Image { size, pages: HashMap::new() }
    }

    /// Fills `buf` with the bytes from `offset` on.
    pub fn read(&self, mut offset: u64, mut buf: &mut [u8]) {
        while !buf.is_empty() {
            let within = offset as usize % PAGE;
            let (part, rest) = buf.split_at_mut(buf.len().min(PAGE - within));
            match self.pages.get(&(offset / PAGE as u64)) {
                Some(page) => part.copy_from_slice(&page[within..within + part.len()]),
                None => part.fill(0),
            }
            offset += part.len() as u64;
            buf = rest;
        }
    }

    /// Stores `data` at `offset`, and grows the image if need be.
    pub fn write(&mut self, mut offset: u64, mut data: &[u8]) {
        self.size = self.size.max(offset + data.len() as u64);
        while !data.is_empty() {
            let within = offset as usize % PAGE;
            let (part, rest) = data.split_at(data.len().min(PAGE - within));
            let page =
                self.pages.entry(offset / PAGE as u64).or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[within..within + part.len()].copy_from_slice(part);
            offset += part.len() as u64;
            data = rest;
        }
    }

    /// Inverts one bit of the byte at `offset`.
    pub fn flip_bit(&mut self, offset: u64, bit: u8) {
        let mut byte = [0];
        self.read(offset, &mut byte);
        self.write(offset, &[byte[0] ^ 1 << bit]);
    }
}

#[derive(Clone)]
enum Event {
    Write(u64, Arc<[u8]>),
    Flush,
}

type FlushFilter = Box<dyn Fn(u64) -> bool + Send>;

#[derive(Default)]
struct State {
    first: Image,
    now: Image,
    events: Vec<Event>,
    flushes: u64,
    ignored: Option<FlushFilter>,
    write_error: Option<i32>,
    flush_error: Option<i32>,
    host_full: bool,
}

/// A device in memory that records every write and flush.
pub struct TestDevice(Mutex<State>);

impl TestDevice {
    /// A device that starts with the contents of `image`.
    pub fn new(image: Image) -> Arc<TestDevice> {
        let state = State { first: image.clone(), now: image, ..State::default() };
        Arc::new(TestDevice(Mutex::new(state)))
    }

    /// What a reader would see now, flushed or not.
    pub fn image(&self) -> Image {
        self.0.lock().now.clone()
    }

    /// The number of writes and flushes so far.
    pub fn position(&self) -> usize {
        self.0.lock().events.len()
    }

    /// Makes the flushes that `which` picks, counted from 0, return without doing anything.
    pub fn ignore_flushes(&self, which: impl Fn(u64) -> bool + Send + 'static) {
        self.0.lock().ignored = Some(Box::new(which));
    }

    /// Makes all writes fail with `errno`, or with `None` succeed again.
    pub fn fail_writes(&self, errno: Option<i32>) {
        self.0.lock().write_error = errno;
    }

    /// Makes all flushes fail with `errno`, or with `None` succeed again.
    pub fn fail_flushes(&self, errno: Option<i32>) {
        self.0.lock().flush_error = errno;
    }

    /// Makes reservations fail, as on a host file system that is full.
    pub fn set_host_full(&self, full: bool) {
        self.0.lock().host_full = full;
    }

    /// The device's history so far, from which crash states can be made.
    pub fn replay(&self) -> Replay {
        let state = self.0.lock();
        Replay { durable: state.first.clone(), events: state.events.clone(), flushed: 0 }
    }
}

fn fail(errno: Option<i32>) -> io::Result<()> {
    errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
}

impl Device for TestDevice {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().now.size)
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let state = self.0.lock();
        if offset + buf.len() as u64 > state.now.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        state.now.read(offset, buf);
        Ok(())
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut state = self.0.lock();
        let data = parts.concat();
        fail(state.write_error)?;
        state.now.write(offset, &data);
        state.events.push(Event::Write(offset, data.into()));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        fail(state.flush_error)?;
        if !state.ignored.as_ref().is_some_and(|ignored| ignored(state.flushes)) {
            state.events.push(Event::Flush);
        }
        state.flushes += 1;
        Ok(())
    }

    fn reserve(&self, _offset: u64, _len: u64) -> io::Result<()> {
        fail(self.0.lock().host_full.then_some(libc::ENOSPC))
    }

    fn discard(&self, offset: u64, len: u64) {
        let _ = self.write(offset, &[&vec![0; len as usize]]);
    }
}

/// Walks forward through a device's history.
pub struct Replay {
    durable: Image,
    events: Vec<Event>,
    /// The events before this one are in `durable`.
    flushed: usize,
}

impl Replay {
    /// A state that a power cut after `position` events could leave: all that was flushed, and any of
    /// the other writes, in any order, whole or in some sectors only. Positions must not go back.
    pub fn crash_at(&mut self, position: usize, rng: &mut fastrand::Rng) -> Image {
        let recent = &self.events[self.flushed..position];
        let settled = recent.iter().rposition(|e| matches!(e, Event::Flush)).map_or(0, |at| at + 1);
        let writes = |events: &[Event]| -> Vec<(u64, Arc<[u8]>)> {
            let write = |event: &Event| match event {
                Event::Write(offset, data) => Some((*offset, data.clone())),
                Event::Flush => None,
            };
            events.iter().filter_map(write).collect()
        };
        for (offset, data) in writes(&recent[..settled]) {
            self.durable.write(offset, &data);
        }
        self.flushed += settled;

        let mut image = self.durable.clone();
        let mut loose = writes(&recent[settled..]);
        rng.shuffle(&mut loose);
        let odds = [0.1, 0.5, 0.9, 1.0][rng.usize(..4)];
        for (mut offset, data) in loose {
            if rng.f64() >= odds {
                continue;
            }
            let torn = rng.u8(..3) == 0;
            let mut rest = &data[..];
            while !rest.is_empty() {
                let (sector, more) =
                    rest.split_at(rest.len().min(SECTOR - offset as usize % SECTOR));
                if !torn || rng.bool() {
                    image.write(offset, sector);
                }
                offset += sector.len() as u64;
                rest = more;
            }
        }
        image
    }
}
