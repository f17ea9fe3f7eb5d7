//! The data directory, whose files only their owner may read.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use crate::crypto::secret::{Secret, random_id};
use crate::protocol::issuer::Issuer;
use crate::startup::StartError;
use crate::text_file;

pub(crate) const ADMIN_TOKEN: &str = "admin-token";
pub(crate) const MASTER_KEY: &str = "master.key";
/// Exists only while the master key is being changed.
pub(crate) const NEW_MASTER_KEY: &str = "master.key.new";
/// The file that tells local CLI commands where the server listens.
pub(crate) const SERVER_URL: &str = "server-url";

pub(crate) struct DataDir(PathBuf);

impl DataDir {
    pub(crate) fn new(path: &Path) -> Self {
        Self(path.to_owned())
    }

    pub(crate) fn read(&self, name: &str) -> Result<Option<Secret>, StartError> {
        match text_file::read(&self.0.join(name), 4096) {
            Ok(text) => Ok(Some(text.trim().to_owned().into())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(StartError::new(error)),
        }
    }

    /// Reads a secret from a file, or generates and writes one. Also returns whether the file is
    /// new.
    pub(crate) fn read_or_create(
        &self,
        name: &str,
        generate: impl FnOnce() -> Secret,
    ) -> Result<(Secret, bool), StartError> {
        if let Some(secret) = self.read(name)? {
            return Ok((secret, false));
        }
        let secret = generate();
        let path = self.0.join(name);
        match self.create_whole(&path, secret.expose()) {
            Ok(()) => Ok((secret, true)),
            // Another process may have created the file first.
            Err(error) => self
                .read(name)?
                .map(|theirs| (theirs, false))
                .ok_or_else(|| cannot_write(&path, &error)),
        }
    }

    /// Creates a file atomically: after a crash it is either complete or absent. Fails if it
    /// exists.
    fn create_whole(&self, path: &Path, line: &str) -> io::Result<()> {
        create_private_dir(&self.0)?;
        let draft = self.0.join(format!(".draft-{}", random_id()));
        let mut file = private_file().create_new(true).open(&draft)?;
        let linked = writeln!(file, "{line}")
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::hard_link(&draft, path));
        fs::remove_file(&draft)?;
        #[cfg(unix)]
        File::open(&self.0)?.sync_all()?;
        linked
    }

    pub(crate) fn rename(&self, from: &str, to: &str) -> Result<(), StartError> {
        fs::rename(self.0.join(from), self.0.join(to))
            .map_err(|error| cannot_write(&self.0.join(to), &error))
    }

    pub(super) fn remove(&self, name: &str) {
        fs::remove_file(self.0.join(name)).ok();
    }

    /// Writes the server's URL to [`SERVER_URL`]. This is only a convenience, so a missing or
    /// read-only directory is not an error.
    pub(super) fn note_address(&self, mut address: SocketAddr, issuer: &Issuer, tls: bool) {
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let file = private_file()
            .create(true)
            .truncate(true)
            .open(self.0.join(SERVER_URL));
        // A certificate names the issuer's host, and seldom an address.
        let url = if tls {
            issuer.to_string()
        } else {
            format!("http://{address}{}", issuer.path())
        };
        file.and_then(|mut file| writeln!(file, "{url}")).ok();
    }
}

/// Creates a SQLite file with private permissions, and locks out other servers until the result is
/// dropped. Two servers on one file would each miss the other's changes in their caches.
pub(crate) fn claim_database(path: &Path) -> Result<File, StartError> {
    let claim = || {
        path.parent().map_or(Ok(()), create_private_dir)?;
        // Only if it is new: closing a file drops the locks that this process's SQLite holds on it.
        if !path.exists() {
            private_file().create(true).open(path)?;
        }
        private_file()
            .create(true)
            .open(path.with_added_extension("lock"))
    };
    let lock = claim().map_err(|error| cannot_write(path, &error))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(fs::TryLockError::WouldBlock) => Err(StartError::new(format!(
            "another Hallpass server is using {}; stop it, or choose another --data-dir",
            path.display()
        ))),
        Err(fs::TryLockError::Error(error)) => Err(cannot_write(path, &error)),
    }
}

pub(crate) fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

fn create_private_dir(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

fn cannot_write(path: &Path, error: &io::Error) -> StartError {
    StartError::new(format!(
        "cannot write {}: {error}; choose a --data-dir that this user may write to",
        path.display()
    ))
}
