//! A settings file that a command composes, and saves where only the gateway can read its secrets.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use toml::Value;

use crate::cli::Error;

const SET_GROUP_ID: u32 = 0o2000;

#[derive(Default)]
pub struct Draft {
    text: String,
    /// It is written with its first line, so that an empty table leaves no trace.
    header: Option<&'static str>,
}

/// A secret as the settings will have it.
pub enum SecretSetting {
    Given(String),
    InFile(String),
}

impl SecretSetting {
    pub fn of(given: Option<String>, file: Option<&Path>) -> Result<Option<Self>, Error> {
        Ok(file.map(absolute).transpose()?.map(Self::InFile).or(given.map(Self::Given)))
    }
}

impl Draft {
    pub fn table(&mut self, header: &'static str) -> &mut Self {
        self.header = Some(header);
        self
    }

    pub fn comment(&mut self, text: &str) -> &mut Self {
        self.line(&format!("# {text}"))
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) -> &mut Self {
        self.line(&format!("{key} = {}", value.into()))
    }

    pub fn set_some(&mut self, key: &str, value: Option<impl Into<Value>>) -> &mut Self {
        match value {
            Some(value) => self.set(key, value),
            None => self,
        }
    }

    pub fn set_secret(&mut self, key: &str, secret: &SecretSetting) -> &mut Self {
        match secret {
            SecretSetting::Given(text) => self.set(key, text.as_str()),
            SecretSetting::InFile(path) => self.set(&format!("{key}_file"), path.as_str()),
        }
    }

    pub fn text(&self) -> &str {
        self.text.trim_start()
    }

    fn line(&mut self, line: &str) -> &mut Self {
        if let Some(header) = self.header.take() {
            self.text += &format!("\n{header}\n");
        }
        self.text.extend([line, "\n"]);
        self
    }
}

/// In the file, a relative path would start at the file's folder.
pub fn absolute(path: &Path) -> Result<String, Error> {
    let text = std::path::absolute(path).ok().and_then(|path| path.into_os_string().into_string().ok());
    text.ok_or_else(|| Error::failed(format!("the settings cannot hold the path {path:?}; name one in UTF-8")))
}

pub fn refuse_existing(path: &Path) -> Error {
    Error::failed(format!("{} exists already, and is left as it is; --force replaces it", path.display()))
}

/// The file appears whole or not at all.
pub fn save(path: &Path, text: &str, replace: bool) -> Result<(), Error> {
    write(path, text, replace).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists if path.symlink_metadata().is_ok() => refuse_existing(path),
        _ => Error::failed(format!("cannot write {}: {}", path.display(), error.kind())),
    })
}

/// A file that was closed to others keeps its owner and its group's access. Otherwise a group may read it only if the
/// folder hands its group down, as the package's does.
fn write(path: &Path, text: &str, replace: bool) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    let is_handed_down = fs::metadata(folder)?.mode() & SET_GROUP_ID != 0;
    let is_for_group = match fs::metadata(&path) {
        Ok(old) if !old.is_file() => return Err(io::ErrorKind::InvalidInput.into()),
        Ok(old) if old.mode() & 0o004 == 0 => {
            fchown(&file, Some(old.uid()), Some(old.gid())).is_ok() && old.mode() & 0o040 != 0
        }
        _ => is_handed_down,
    };
    file.as_file().set_permissions(Permissions::from_mode(if is_for_group { 0o640 } else { 0o600 }))?;
    file.as_file().sync_all()?;
    if replace { file.persist(&path) } else { file.persist_noclobber(&path) }?;
    Ok(())
}
