//! Unix sockets whose path is longer than the kernel takes.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

/// `sun_path` has 108 bytes, with the final NUL.
const MAX_PATH: usize = 107;

/// Gives `act` a path that leads to the same place and fits a socket address.
pub fn with_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match path.parent().zip(path.file_name()).filter(|_| path.as_os_str().len() > MAX_PATH) {
        Some((folder, name)) => {
            let folder = File::open(folder)?;
            act(&Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))
        }
        None => act(path),
    }
}
