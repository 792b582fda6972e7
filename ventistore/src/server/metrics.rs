//! What a server counts while it runs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Server;
use crate::Result;

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    /// Returns the count before.
    pub fn add(&self, more: usize) -> u64 {
        self.0.fetch_add(more as u64, Relaxed)
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Metrics {
    pub connections: Counter,
    pub rejected: Counter,
    pub reads: Counter,
    pub writes: Counter,
    pub syncs: Counter,
    pub errors: Counter,
    pub bytes_read: Counter,
    pub bytes_written: Counter,
}

/// Prometheus's text format. A name that ends in `_total` is a counter.
pub(super) fn render(server: &Server) -> Result<String> {
    let store = &server.store;
    let metrics = &server.metrics;
    let stats = store.stats()?;
    let counted = &store.counters;
    let mut all = vec![
        ("healthy", "1 unless /health fails", server.trouble().is_none().into()),
        ("blocks", "Blocks in the store", stats.blocks),
        ("in_bytes", "Bytes ever written, duplicates included", stats.bytes_in),
        ("duplicate_bytes", "Bytes written that were there already", stats.duplicate_bytes),
        ("stored_bytes", "Bytes in all arenas", stats.bytes_stored),
        ("local_bytes", "Bytes in the arenas on this machine", stats.bytes_local),
        ("arenas", "Arenas, the open one included", stats.arenas),
        ("index_bytes", "Bytes of index on disk", stats.index_bytes),
        ("index_memory_bytes", "Bytes of index in memory", stats.index_memory),
        ("clients", "Open connections", *server.clients.borrow() as u64),
        ("connections_total", "Connections accepted", metrics.connections.get()),
        ("turned_away_total", "Connections over the limit", metrics.rejected.get()),
        ("reads_total", "Read requests", metrics.reads.get()),
        ("writes_total", "Write requests", metrics.writes.get()),
        ("syncs_total", "Sync requests", metrics.syncs.get()),
        ("errors_total", "Reads and writes refused", metrics.errors.get()),
        ("read_bytes_total", "Bytes of blocks read", metrics.bytes_read.get()),
        ("written_bytes_total", "Bytes of blocks written", metrics.bytes_written.get()),
        ("flushes_total", "Flushes that syncs caused", counted.flushes.load(Relaxed)),
        ("index_reads_total", "Lookups in index files", store.index.disk_reads.load(Relaxed)),
        ("damaged_reads_total", "Reads that met damage", counted.damaged_reads.load(Relaxed)),
        ("healed_total", "Damaged blocks stored again", counted.healed.load(Relaxed)),
        ("collisions_total", "Writes refused as collisions", counted.collisions.load(Relaxed)),
    ];
    if let Some(remote) = &stats.remote {
        all.extend([
            ("remote_lag_bytes", "Synced bytes not yet in the remote", remote.lag_bytes),
            ("remote_lag_seconds", "Age of the oldest of those", remote.lag_seconds),
            ("remote_requests_total", "Requests to the remote", store.remote_requests()),
        ]);
    }
    let lines = |(name, help, value): (&str, &str, u64)| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        format!("# HELP venti_{name} {help}.\n# TYPE venti_{name} {kind}\nventi_{name} {value}\n")
    };
    Ok(all.into_iter().map(lines).collect())
}
