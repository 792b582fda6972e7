//! Collisions, from the client to the store and back, under a hash that is weak on purpose.

use super::*;
use crate::autostart::STARTER;
use crate::client::{Pool, Starter};
use crate::{BlockType, Venti};

/// Sees only the first byte.
fn weak(data: &[u8]) -> Score {
    Score::of(&data[..data.len().min(1)])
}

const ALREADY_SERVED: Starter =
    Starter { start: |dir| panic!("nothing listens in {}", dir.display()), ..STARTER };

fn serve(dir: &Path, upstream: Option<&Path>) -> RunningServer {
    let hooks = Hooks { hash: weak, start_upstream: ALREADY_SERVED };
    let set_up = |_: &StoreDirs, settings: &mut Settings, _| {
        settings.upstream = upstream.map(|dir| format!("unix!{}/socket", dir.display()));
        Ok(())
    };
    RunningServer::start(dir, Lock::take(dir).unwrap(), &ServerOptions::default(), hooks, set_up)
        .unwrap()
}

#[test]
fn a_collision_is_refused_and_all_else_is_stored() {
    for through_proxy in [false, true] {
        let scratch = tempfile::tempdir().unwrap();
        let far = scratch.path().join("far");
        let near = scratch.path().join("near");
        let servers = [serve(&near, Some(&far)), serve(&far, None)];
        let client = Pool::new(
            Addr(AddrKind::Store(if through_proxy { near } else { far })),
            weak,
            ALREADY_SERVED,
        );
        let mut writer = client.writer();
        let mut write = |blocks: &[&str]| {
            for text in blocks {
                writer.write(BlockType::DATA, text.as_bytes()).unwrap();
            }
            writer.sync()
        };
        write(&["apple"]).unwrap();
        // One collides with a block on the disk, and one with a block on its way there.
        let Err(Error::Collision(scores)) =
            write(&["avocado", "berry", "banana", "apple", "cherry"])
        else {
            panic!("no collision was reported");
        };
        let mut expected = [weak(b"a"), weak(b"b")];
        expected.sort();
        assert_eq!(scores, expected);
        write(&["date"]).unwrap();
        for text in ["apple", "berry", "cherry", "date"].map(str::as_bytes) {
            assert_eq!(client.read(weak(text), BlockType::DATA).unwrap(), text);
        }
        for server in servers {
            server.stop().unwrap();
        }
    }
}
