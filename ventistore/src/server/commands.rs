//! What each command does, and who may give it.

use super::Server;
use super::proxy::Upstream;
use crate::control::{Answer, Command, HexScore, WireBlock};
use crate::proto::Access;
use crate::retention::HoldChange;
use crate::store::Store;
use crate::store::inspector::Scope;
use crate::store::keep::Caller;
use crate::store::ledger::Principal;
use crate::store::record::Key;
use crate::{Result, Score};

fn key((HexScore(score), kind): WireBlock) -> Key {
    Key { score: Score(score), kind }
}

fn forbidden(why: &str) -> Result<Answer> {
    Ok(Answer::Forbidden(why.into()))
}

impl Server {
    pub(super) fn obey(&self, command: Command, caller: &Caller, access: Access) -> Result<Answer> {
        if access == Access::ReadOnly
            && !matches!(command, Command::Probe | Command::Size | Command::RemoteState(_))
        {
            return forbidden("this connection is read-only");
        }
        if let Some(upstream) = &self.upstream {
            return pass_on(upstream, command, &caller.principal);
        }
        let store = &self.store;
        let hold = |name: &str, blocks: Vec<WireBlock>, change| {
            let keys: Vec<Key> = blocks.into_iter().map(key).collect();
            store.hold(&caller.principal, name, &keys, change)
        };
        match command {
            Command::Probe => {}
            Command::Size => return Ok(Answer::Size(store.stats()?.bytes_stored)),
            Command::RemoteState(roots) => {
                return store.remote_state(&roots).map(Answer::RemoteState);
            }
            Command::AddToHold(name, blocks) => hold(&name, blocks, HoldChange::Add)?,
            Command::ReplaceHold(name, blocks) => hold(&name, blocks, HoldChange::Replace)?,
            Command::BuildOn(block) => store.build_on(caller, key(block))?,
            Command::Release(roots) => return store.release(&caller.principal, &roots),
            _ if caller.principal != Principal::Owner => {
                return forbidden("only the store's owner may do that, through its directory");
            }
            Command::Unrelease(roots) => store.unrelease(&roots)?,
            Command::TrustHolds => store.trust_holds()?,
            Command::StartCollection(options) => {
                return Ok(Answer::Started(store.collector.request(options)));
            }
            Command::PollCollection(number) => return store.collector.poll(number),
            Command::Scrub { arena, with_remote } => {
                let scope = if with_remote { Scope::WithRemote } else { Scope::Local };
                let scrub = move |store: &Store| store.scrub(arena, scope);
                return store.until_shutdown("venti-scrub", scrub).map(Answer::Scrubbed);
            }
        }
        Ok(Answer::Done)
    }
}

/// The upstream takes all of a proxy's clients for the proxy itself. So their holds get names that
/// keep them apart, and they cannot release.
fn pass_on(upstream: &Upstream, command: Command, by: &Principal) -> Result<Answer> {
    let rename = |name| format!("proxy/{by}/{name}");
    upstream.client.command(&match command {
        Command::Probe if upstream.client.try_command(&command)?.is_none() => {
            return forbidden("the upstream takes no commands");
        }
        Command::Probe | Command::BuildOn(_) => return Ok(Answer::Done),
        Command::Size | Command::RemoteState(_) => command,
        Command::AddToHold(name, blocks) => Command::AddToHold(rename(name), blocks),
        Command::ReplaceHold(name, blocks) => Command::ReplaceHold(rename(name), blocks),
        _ => return forbidden("a proxy cannot forget: run `venti forget` on its upstream's store"),
    })
}
