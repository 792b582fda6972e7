//! The client's side of the commands that only our server takes.

use std::time::Duration;

use super::{Op, Pipeline, Pool, wait_for};
use crate::control::{Answer, Command, HexScore};
use crate::retention::{HoldChange, Release, RemoteState, Retention, Scrubbed};
use crate::text::printable;
use crate::{BlockType, Error, Result, Score};

impl Pool {
    /// Sends a command, and waits for its answer. `None` if the server takes no commands.
    pub(crate) fn try_command(&self, command: &Command) -> Result<Option<Answer>> {
        let mut pipeline = self.commands.lock();
        self.send_command(pipeline.get_or_insert_with(|| self.pipeline()), command)
    }

    fn send_command(&self, pipeline: &Pipeline, command: &Command) -> Result<Option<Answer>> {
        let mut last = None;
        for part in command.parts() {
            let reply = wait_for(|done| pipeline.submit(Op::Control(part, done)))?;
            if reply.is_empty() {
                return Ok(None);
            }
            match serde_json::from_slice(&reply).map_err(|_| self.unfitting())? {
                Answer::Failed(why) => return Err(self.refusal(&why)),
                answer => last = Some(answer),
            }
        }
        Ok(last)
    }

    /// Like [`Pool::try_command`], but a server that takes no commands is an error.
    pub(crate) fn command(&self, command: &Command) -> Result<Answer> {
        let old = "this server cannot forget: if it is an older release, restart it with this one";
        self.try_command(command)?.ok_or_else(|| self.refusal(old))
    }

    /// Sends a command whose answer says only that it is done.
    pub(crate) fn order(&self, command: &Command) -> Result<()> {
        match self.command(command)? {
            Answer::Done => Ok(()),
            other => Err(self.unexpected(other)),
        }
    }

    /// The error for an answer that the caller has no use for.
    pub(crate) fn unexpected(&self, answer: Answer) -> Error {
        if let Answer::Forbidden(why) = answer { self.refusal(&why) } else { self.unfitting() }
    }

    fn refusal(&self, why: &str) -> Error {
        Error::Refused(format!("Venti {}: {}", self.addr(), printable(why)))
    }

    fn unfitting(&self) -> Error {
        self.refusal("an answer does not fit its command")
    }
}

impl Retention for Pool {
    fn hold(&self, name: &str, blocks: &[(Score, BlockType)], change: HoldChange) -> Result<()> {
        let blocks = blocks.iter().map(|(score, kind)| (HexScore(score.0), kind.wire())).collect();
        self.order(&match change {
            HoldChange::Add => Command::AddToHold(name.into(), blocks),
            HoldChange::Replace => Command::ReplaceHold(name.into(), blocks),
        })
    }

    fn release(&self, roots: &[Score]) -> Result<Release> {
        match self.command(&Command::Release(HexScore::list(roots)))? {
            Answer::Released { grace, automatic } => {
                Ok(Release::Done { grace: Duration::from_secs(grace), automatic })
            }
            Answer::Forbidden(why) => Ok(Release::Forbidden(printable(&why))),
            other => Err(self.unexpected(other)),
        }
    }

    fn scrub(&self, arena: u32, with_remote: bool) -> Result<Option<Scrubbed>> {
        // This can take long, so it has its own connection, and other commands do not wait for it.
        match self.send_command(&self.pipeline(), &Command::Scrub { arena, with_remote })? {
            Some(Answer::Scrubbed(mut found)) => {
                for text in found.healed.iter_mut().chain(&mut found.damaged) {
                    *text = printable(text);
                }
                Ok(Some(found))
            }
            None | Some(Answer::Forbidden(_)) => Ok(None),
            Some(other) => Err(self.unexpected(other)),
        }
    }

    fn remote_state(&self, roots: &[Score]) -> Result<Option<RemoteState>> {
        let shown = |state: RemoteState| RemoteState {
            url: printable(&state.url),
            trouble: state.trouble.as_deref().map(printable),
            ..state
        };
        match self.command(&Command::RemoteState(HexScore::list(roots)))? {
            Answer::RemoteState(state) => Ok(state.map(shown)),
            other => Err(self.unexpected(other)),
        }
    }

    fn store_size(&self) -> Result<u64> {
        match self.command(&Command::Size)? {
            Answer::Size(bytes) => Ok(bytes),
            other => Err(self.unexpected(other)),
        }
    }
}
