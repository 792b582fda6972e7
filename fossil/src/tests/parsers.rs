//! No bytes from a disk or a socket can make a parser panic, and what is written reads back.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use ventistore::testing::{Image, MemoryVenti};
use ventistore::{BlockType, Score};

use super::rig::{Rig, noise};
use crate::disk::{BlockAddr, Closed, Epoch, Label, Tick};
use crate::fuzz;

fn config() -> ProptestConfig {
    let cases = super::count("FOSSIL_PROPTEST_CASES", 500) as u32;
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn labels_read_back(addr: u32, kind in 0..16u8, tag: u32, epochs: [u32; 2], commits in [0..1u64 << 48, 0..1u64 << 48], checksum: u64, [closed, reopened, shared] in any::<[bool; 3]>(), used in 0..=Tick::LATEST.0, score: Option<[u8; 20]>) {
        let closed = closed.then_some(Closed { epoch: Epoch(epochs[1]), commit: commits[1] });
        let reopened = reopened.then_some(Epoch(epochs[1]));
        let kind = BlockType::from_number(kind).unwrap();
        let score = score.map(Score);
        let label = Label { kind, tag, epoch: Epoch(epochs[0]), commit: commits[0], closed, reopened, used: Tick(used), checksum, score, shared };
        let bytes = Label::encode(BlockAddr(addr), Some(&label));
        prop_assert_eq!(Label::decode(BlockAddr(addr), &bytes), Ok(Some(label)));
        prop_assert!(Label::decode(BlockAddr(addr ^ 1), &bytes).is_err());
    }

    #[test]
    fn any_bytes_are_parsed_or_refused(bytes in prop::collection::vec(prop_oneof![Just(0u8), 0..16u8, any::<u8>()], 0..400)) {
        fuzz::parsers(&bytes);
    }

    #[test]
    fn a_disk_with_forged_checksums_is_used_or_refused(edits: Vec<[u8; 4]>) {
        fuzz::disk(edits[..edits.len().min(6)].as_flattened());
    }
}

#[test]
fn other_files_and_newer_formats_are_refused_by_name() {
    let refusal = |image| Rig::try_on(image, MemoryVenti::new()).err().unwrap().to_string();
    let mut other = Image::zeroed(1 << 20);
    other.write(0, &noise(1, 30_000));
    for image in [Image::zeroed(0), Image::zeroed(1 << 20), other] {
        assert!(refusal(image).contains("test.disk is not a fossil disk"));
    }
    for page in [0, 2] {
        let mut image = Rig::new(300).device.image();
        let mut bytes = [0; 4096];
        image.read(page * 4096, &mut bytes);
        bytes[9] = 3;
        fuzz::fix_checksum(&mut bytes);
        image.write(page * 4096, &bytes);
        assert!(refusal(image).contains("format version 3"));
    }
}
