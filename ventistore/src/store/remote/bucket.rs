//! Objects under one prefix of an S3 bucket or a directory.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, OnceLock, mpsc};
use std::time::Duration;

use futures_util::StreamExt;
use object_store::local::LocalFileSystem;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload};
use tokio::runtime::Runtime;

use super::directory;
use super::link::Link;
use super::location::{Location, RemoteUrl};
use super::s3::{self, Failure, Purpose};
use crate::{Error, Result};

/// How long a server may be silent. A download takes as long as it needs while bytes arrive.
const SILENCE: Duration = Duration::from_secs(30);
/// An upload may also take the time that its bytes need at this rate, up to `LONGEST`.
const MIN_BYTES_PER_SECOND: u64 = 8 << 10;
const LONGEST: Duration = Duration::from_secs(600);
/// The limit for a listing, which may have millions of arenas, and for writing a file.
const UNHURRIED: Duration = Duration::from_secs(2 * 3600);

static RUNTIME: LazyLock<Result<Runtime>> = LazyLock::new(|| {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(2).thread_name("venti-remote").enable_all().build();
    runtime.map_err(|cause| Error::io("cannot start threads", cause))
});

pub(super) fn runtime() -> Result<&'static Runtime> {
    RUNTIME.as_ref().map_err(Error::clone)
}

/// Runs `work` on the remote's threads, and waits for it.
pub(crate) fn wait<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::sync_channel(1);
    runtime()?.spawn(async move { sender.send(work.await).is_ok() });
    receiver.recv().map_err(Error::damaged)?
}

/// What became of an upload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Upload {
    /// The object exists already, or somebody is making it just now.
    Refused,
    Accepted,
    /// It was accepted, and the server's checksum proves that it has these bytes.
    Confirmed,
}

pub(crate) struct Bucket {
    location: Location,
    reader: Arc<dyn ObjectStore>,
    writer: Arc<dyn ObjectStore>,
    /// Set once the server has taken an upload only without a checksum.
    plain_writer: OnceLock<Arc<dyn ObjectStore>>,
    link: Arc<Link>,
}

impl Bucket {
    /// This stays off the network. A directory must exist.
    pub fn open(location: &Location, link: Arc<Link>) -> Result<Bucket> {
        let url = &location.url;
        let (reader, writer) = match RemoteUrl::of(url)? {
            RemoteUrl::File(dir) if !std::path::Path::new(dir).exists() => {
                return Err(Error::Invalid(format!(
                    "{url}: there is no such directory; is its drive mounted?"
                )));
            }
            RemoteUrl::File(dir) => {
                let files = LocalFileSystem::new_with_prefix(dir)
                    .map_err(|why| Error::Invalid(format!("{url}: {}", Failure::of(&why).text)))?;
                let files: Arc<dyn ObjectStore> =
                    Arc::new(files.with_fsync(true).with_automatic_cleanup(true));
                (files.clone(), files)
            }
            RemoteUrl::S3(..) => {
                (s3::client(location, Purpose::Reading)?, s3::client(location, Purpose::Writing)?)
            }
        };
        Ok(Bucket {
            location: location.clone(),
            reader,
            writer,
            plain_writer: OnceLock::new(),
            link,
        })
    }

    /// Waits for one step of a request.
    async fn within<T>(
        &self,
        limit: Duration,
        step: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            outcome = step => outcome.map_err(|error| match error {
                object_store::Error::NotFound { .. } => Failure { status: Some(404), ..Failure::of(&error) },
                _ => Failure::of(&error),
            }),
            () = tokio::time::sleep(limit) => Err(Failure::saying(format!("no answer in {} s", limit.as_secs()))),
            () = self.link.cancelled() => Err(Failure::saying("the server is stopping")),
        }
    }

    async fn request<T>(
        &self,
        limit: Duration,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Failure> {
        self.link.requests.fetch_add(1, Relaxed);
        self.within(limit, request).await
    }

    fn error(&self, name: &str, failure: Failure) -> Error {
        let url = &self.location.url;
        match &*failure.code {
            "InvalidObjectState" => Error::ColdStorage(format!(
                "{url}/{name} is in Glacier or other cold storage (InvalidObjectState): have the \
                 provider restore it, and try again"
            )),
            _ => Error::Unreachable(format!("remote {url}: {}", failure.text)),
        }
    }

    /// `None` if there is no such object.
    fn found<T>(&self, name: &str, outcome: Result<T, Failure>) -> Result<Option<T>> {
        match outcome {
            Err(failure) if failure.status == Some(404) && failure.code != "NoSuchBucket" => {
                Ok(None)
            }
            outcome => outcome.map(Some).map_err(|failure| self.error(name, failure)),
        }
    }

    pub(super) async fn about(&self, name: &str) -> Result<Option<ObjectMeta>> {
        let path = name.into();
        let mut outcome = self.request(SILENCE, self.reader.head(&path)).await;
        if outcome.as_ref().is_err_and(|failure| failure.status.is_some_and(|status| status != 404))
        {
            // The answer to a HEAD has no body, and so no error code. That to a GET has.
            let first_byte = GetOptions::new().with_range(Some(0..1));
            match self.request(SILENCE, self.reader.get_opts(&path, first_byte)).await {
                Ok(answer) => outcome = Ok(answer.meta),
                Err(failure) if failure.status != Some(416) => outcome = Err(failure),
                Err(_) => {}
            }
        }
        self.found(name, outcome)
    }

    pub async fn size(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.about(name).await?.map(|about| about.size))
    }

    /// The first 4 KiB of an object, if it exists.
    pub async fn read_small(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        match self.download(name, 0..4096, &mut bytes).await {
            Err(failure) if failure.status == Some(416) => Ok(Some(bytes)),
            outcome => Ok(self.found(name, outcome)?.map(|()| bytes)),
        }
    }

    /// A download that breaks off goes on from where it was.
    pub async fn read(&self, name: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let len = (range.end - range.start) as usize;
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let before = bytes.len();
            let outcome =
                self.download(name, range.start + before as u64..range.end, &mut bytes).await;
            if bytes.len() == before || bytes.len() > len {
                if !outcome.as_ref().is_err_and(|failure| failure.status == Some(416)) {
                    self.found(name, outcome)?;
                }
                return Err(
                    self.error(name, Failure::saying(format!("{name} has changed or gone")))
                );
            }
        }
        Ok(bytes)
    }

    /// Appends to `bytes` what arrives, also if the request then fails.
    async fn download(
        &self,
        name: &str,
        range: Range<u64>,
        bytes: &mut Vec<u8>,
    ) -> Result<(), Failure> {
        let options = GetOptions::new().with_range(Some(range));
        let answer = self.request(SILENCE, self.reader.get_opts(&name.into(), options)).await?;
        if self.directory().is_some() {
            let all = self.within(UNHURRIED, answer.bytes()).await?;
            self.link.note_arrival(all.len());
            bytes.extend_from_slice(&all);
            return Ok(());
        }
        let mut body = answer.into_stream();
        while let Some(part) = self.within(SILENCE, async { body.next().await.transpose() }).await?
        {
            self.link.note_arrival(part.len());
            bytes.extend_from_slice(&part);
        }
        Ok(())
    }

    /// Where the objects are, if they are files.
    pub(super) fn directory(&self) -> Option<&std::path::Path> {
        self.location.url.strip_prefix("file://").map(std::path::Path::new)
    }

    /// Returns whether the object was made. If not, it exists, or somebody is making it just now.
    pub async fn create(&self, name: &str, parts: Vec<Vec<u8>>) -> Result<bool> {
        Ok(self.upload(name, parts).await? != Upload::Refused)
    }

    /// Like [`Bucket::create`], with a fuller answer.
    pub(super) async fn upload(&self, name: &str, parts: Vec<Vec<u8>>) -> Result<Upload> {
        let payload: PutPayload = parts.into_iter().map(bytes::Bytes::from).collect();
        if let Some(top) = self.directory() {
            let top = top.to_path_buf();
            let file = name.to_string();
            let create =
                tokio::task::spawn_blocking(move || directory::create(&top, &file, &payload));
            let made = self.request(UNHURRIED, async { Ok(create.await?) }).await;
            let made = made.map_err(|failure| self.error(name, failure))?;
            let made =
                made.map_err(|cause| Error::io(format!("{}/{name}", self.location.url), cause))?;
            return Ok(if made { Upload::Accepted } else { Upload::Refused });
        }
        if !self.location.single_writer {
            return self.put(name, payload, PutMode::Create).await;
        }
        match self.size(name).await? {
            Some(_) => Ok(Upload::Refused),
            None => self.put(name, payload, PutMode::Overwrite).await,
        }
    }

    /// Creates or replaces an object, in one step.
    pub async fn overwrite(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        match self.put(name, bytes.into(), PutMode::Overwrite).await? {
            Upload::Refused => Err(self.error(name, Failure::saying(format!("{name} is in use")))),
            _ => Ok(()),
        }
    }

    async fn put(&self, name: &str, payload: PutPayload, mode: PutMode) -> Result<Upload> {
        let needed = Duration::from_secs(payload.content_length() as u64 / MIN_BYTES_PER_SECOND);
        let send = async |writer: &Arc<dyn ObjectStore>| {
            let put = async {
                match writer.put_opts(&name.into(), payload.clone(), mode.clone().into()).await {
                    Ok(answer) if s3::confirms(&answer, &payload) => Ok(Upload::Confirmed),
                    Ok(_) => Ok(Upload::Accepted),
                    Err(object_store::Error::AlreadyExists { .. }) => Ok(Upload::Refused),
                    Err(error) => Err(error),
                }
            };
            self.request(SILENCE + needed.min(LONGEST), put).await
        };
        let is_unsupported = |failure: &Failure| {
            failure.status == Some(501)
                || ["NotImplemented", "InvalidArgument", "InvalidRequest"].contains(&&*failure.code)
        };
        let mut outcome = send(self.plain_writer.get().unwrap_or(&self.writer)).await;
        if outcome.as_ref().is_err_and(is_unsupported) && self.plain_writer.get().is_none() {
            let plain = s3::client(&self.location, Purpose::WritingWithoutChecksum)?;
            outcome = send(&plain).await;
            if outcome.is_ok() {
                let _ = self.plain_writer.set(plain);
            }
        }
        outcome.map_err(|failure| match mode {
            PutMode::Create if failure.status == Some(501) || failure.code == "NotImplemented" => {
                self.no_conditions(&format!("answers {} to", failure.text))
            }
            _ => self.error(name, failure),
        })
    }

    /// The error for a server that `does` something else with the header than to honour it.
    pub(super) fn no_conditions(&self, does: &str) -> Error {
        Error::Refused(format!(
            "the server of {} {does} If-None-Match, so two stores could overwrite each other there. \
             If only one will ever use this prefix at a time, give --single-writer",
            self.location.url
        ))
    }

    /// The objects in `dir`, from all pages of the listing, in the order of their names.
    pub(super) async fn objects(&self, dir: &str) -> Result<Vec<ObjectMeta>> {
        let listing =
            self.request(UNHURRIED, self.reader.list_with_delimiter(Some(&dir.into()))).await;
        let mut objects = self.found(dir, listing)?.map_or(Vec::new(), |listing| listing.objects);
        objects.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(objects)
    }

    /// The names and sizes of the objects in `dir`.
    pub async fn list(&self, dir: &str) -> Result<Vec<(String, u64)>> {
        let objects = self.objects(dir).await?.into_iter();
        Ok(objects.filter_map(|o| Some((o.location.filename()?.into(), o.size))).collect())
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        self.found(name, self.request(SILENCE, self.reader.delete(&name.into())).await).map(drop)
    }
}
