//! A real store and its server, inside the test's own process.

use std::path::Path;
use std::sync::Arc;

use crate::admin::{
    self, CollectOptions, CollectReport, RunningServer, ServerOptions, SettingsChange,
};
use crate::{Client, Result};

/// A store that is served until this is dropped.
pub struct ServedStore {
    server: Option<RunningServer>,
    client: Arc<Client>,
}

impl ServedStore {
    /// Serves the store in `dir`, an absolute path. Its arenas are small, so that a test fills many.
    pub fn start(dir: &Path) -> Result<ServedStore> {
        let change = SettingsChange { arena_size: Some(256 << 10), ..SettingsChange::default() };
        ServedStore::with_settings(dir, &change)
    }

    /// Serves the store in `dir`, an absolute path, with other settings.
    pub fn with_settings(dir: &Path, change: &SettingsChange) -> Result<ServedStore> {
        let server = admin::serve(dir, &ServerOptions::default(), change)?;
        Ok(ServedStore { server: Some(server), client: Client::new(admin::store_addr(dir)) })
    }

    /// A new client, with the rights of the store's owner.
    pub fn client(&self) -> Arc<Client> {
        Client::new(self.client.addr().clone())
    }

    /// Removes what only released roots reach, with no grace period. With `unreferenced`, what no
    /// root reaches goes too.
    pub fn collect(&self, unreferenced: bool) -> Result<CollectReport> {
        let options = CollectOptions { grace: Some(0), unreferenced, dry_run: false };
        admin::collect(&self.client, options, |_| ())
    }
}

impl Drop for ServedStore {
    fn drop(&mut self) {
        let _ = self.server.take().map(RunningServer::stop);
    }
}
