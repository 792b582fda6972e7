//! Feeds any bytes to each parser. The fuzz targets and the property tests share these.
//!
//! Nearly every random input fails a checksum before it reaches the parser. So the bytes are also
//! tried inside a frame whose checksum is right.

use crate::proto::{Reply, Request, Version, split_frame};
use crate::store::arena::{self, Directory, Id, Position, Scan, Seal};
use crate::store::{
    frame, record, remote::RemoteIdentity, settings::Settings, watermarks::Watermarks,
};
use crate::{Addr, BlockType, Score};

const ID: Id = Id([7; 16]);

/// Banners and messages. Whatever decodes must encode to something that decodes the same.
pub fn protocol(bytes: &[u8]) {
    let _ = Version::from_banner(bytes);
    let _ = crate::server::http::parse(bytes);
    for version in [Version::V02, Version::V04] {
        let frame = split_frame(version, bytes).ok().flatten().map_or(bytes, |(frame, _)| frame);
        let frame = &frame[..frame.len().min(crate::proto::MAX_FRAME)];
        let again = |out| split_frame(version, out).ok().flatten().map(|(frame, _)| frame);
        let mut request_out = Vec::new();
        let mut reply_out = Vec::new();
        if let Ok((tag, request)) = Request::decode(frame) {
            request.encode(version, tag, &mut request_out);
            assert_eq!(
                again(&request_out).and_then(|f| Request::decode(f).ok()),
                Some((tag, request))
            );
        }
        if let Ok((tag, reply)) = Reply::decode(frame) {
            reply.encode(version, tag, &mut reply_out);
            let back = again(&reply_out).and_then(|frame| Reply::decode(frame).ok());
            // Long texts are cut.
            assert!(back == Some((tag, reply)) || back.is_some() && reply_out.len() > 1024);
        }
    }
}

fn framed(magic: &frame::Magic, seed: u64, body: &[u8]) -> Vec<u8> {
    frame::encode(magic, seed, |out| out.extend_from_slice(body))
}

/// Headers, records, directories and seals.
pub fn arena(bytes: &[u8]) {
    let first = Position::start_of(0).plus(arena::HEADER_LEN as usize);
    let record = framed(record::MAGIC, ID.seed_at(first), bytes);
    if let Ok(Some(group)) = record::Group::unpack(record.clone(), ID.seed_at(first)) {
        assert_eq!(group.blocks().count(), group.table().rows().len());
    }
    let mut whole = [&arena::header(ID, 0), &record, bytes].concat();
    let directory = bytes.first().copied().unwrap_or(0).into();
    whole.extend(Seal { directory, hash: 0 }.encode(ID, Position::start_of(0).plus(whole.len())));
    for bytes in [bytes, &whole, &whole[..whole.len() - 1]] {
        let Ok(scan) = Scan::of(bytes, ID, Position::start_of(0)) else { continue };
        assert_eq!(scan.directory().records().count(), scan.records.len());
        for (_, record) in &scan.records {
            let _ = record.group();
        }
    }
    let _ = arena::parse_header(&framed(b"Varn", 0, bytes));
    if let Ok(Some(directory)) =
        Directory::decode(&framed(b"Vdir", ID.seed_at(first), bytes), ID, first)
    {
        assert!(
            directory.records().map(|record| record.table.rows().len()).sum::<usize>()
                <= bytes.len()
        );
    }
}

/// Settings, watermarks, a remote's identity, and index files.
pub fn store_files(bytes: &[u8]) {
    let _ = Settings::decode(&framed(b"Vset", 0, bytes));
    let _ = Watermarks::decode(&framed(b"Vmrk", ID.seed(), bytes), ID);
    let _ = RemoteIdentity::decode(&framed(b"Vrem", 0, bytes));
    crate::store::index::run::fuzz_run(bytes, ID);
}

/// Addresses, sizes, scores, text files, traces, and the links in blocks.
pub fn text(bytes: &[u8]) {
    let text =
        crate::text::decode_text(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes).into());
    if let Ok(addr) = text.parse::<Addr>() {
        assert_eq!(addr.to_string().parse::<Addr>().ok(), Some(addr));
    }
    let _ = crate::text::parse_size(&text).map(crate::text::show_size);
    let _ = text.parse::<Score>();
    let _ = crate::trace::Event::parse(&text);
    for kind in (0..=16).filter_map(BlockType::from_number) {
        assert!(crate::links::links(kind, bytes).iter().all(|(_, score, _)| !score.is_zero()));
    }
}

/// The same cases on every run. `$PROPTEST_CASES` asks for more.
#[cfg(test)]
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |n| n.parse().unwrap());
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    /// Mostly small values. They make plausible lengths and counts, which get further into a
    /// parser.
    fn bytes() -> impl Strategy<Value = Vec<u8>> {
        vec(prop_oneof![4 => Just(0), 3 => 0..18u8, 1 => any::<u8>()], 0..400)
    }

    proptest! {
        #![proptest_config(super::seeded(2000))]

        #[test]
        fn messages_survive_a_round_trip(bytes in bytes()) {
            super::protocol(&bytes);
        }

        #[test]
        fn stored_structures_never_panic(bytes in bytes()) {
            super::arena(&bytes);
            super::store_files(&bytes);
        }

        #[test]
        fn text_never_panics(bytes in bytes(), text in "(tcp!|tls!|unix!)?[a-f0-9kM:!/.*é\\[\\] ]{0,12}") {
            super::text(&bytes);
            super::text(text.as_bytes());
        }
    }
}
