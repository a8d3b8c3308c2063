//! Reads and writes users' files.

use std::fs::{File, Permissions};
use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags};
use tempfile::TempPath;

/// The most bytes of a config, a profile or a file of queries. Parsing one takes many times its size in memory.
const MAX_BYTES: u64 = 16 << 20;
/// The permissions of a new file, before the umask.
const SHARED: u32 = 0o666;
const PRIVATE: u32 = 0o600;

/// A text file in UTF-8, or in UTF-16 with a byte order mark; without that mark, and with `\n` for every line end.
pub fn read(path: &Path) -> Result<String> {
    read_up_to(path, MAX_BYTES)
}

/// As [`read`], with another limit on the file's size.
pub fn read_up_to(path: &Path, limit: u64) -> Result<String> {
    let name = path.display();
    let mut bytes = Vec::new();
    // A pipe has no size to ask for.
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    let size = read.with_context(|| format!("cannot read {name}"))? as u64;
    ensure!(size <= limit, "{name} is larger than the limit of {} MiB; give a part of it", limit >> 20);
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(!is_malformed && !text.contains('\0'), "{name} is not UTF-8 text; save it as UTF-8");
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Replaces a file whole, or leaves it as it was.
pub fn write(path: &Path, text: &str) -> Result<()> {
    replace(path, SHARED, |file| Ok(file.write_all(text.as_bytes())?), || Ok(()))
}

/// As [`write`], for a text that may hold a database's values: only the file's owner can read it.
pub fn write_private(path: &Path, text: &str) -> Result<()> {
    write_with(path, |file| Ok(file.write_all(text.as_bytes())?), || Ok(()))
}

/// As [`write_private`], for content that `fill` makes as it goes. `check` is asked just before the file takes its
/// place, and no other Aspect writes to that place in between.
pub fn write_with(
    path: &Path,
    fill: impl FnOnce(&mut File) -> Result<()>,
    check: impl FnOnce() -> Result<()>,
) -> Result<()> {
    replace(path, PRIVATE, fill, check)
}

fn replace(
    path: &Path,
    mode: u32,
    fill: impl FnOnce(&mut File) -> Result<()>,
    check: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let attempt = || -> Result<()> {
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return fill(&mut File::create(path)?);
        }
        // A file without a name goes with this process, however that ends.
        let mut content = tempfile::tempfile_in(folder(path))?;
        fill(&mut content)?;
        // Where a folder cannot be locked, as on some network drives, the check still comes just before the move.
        let _lock = File::open(folder(path)).and_then(|folder| folder.lock().map(|()| folder));
        check()?;
        Ok(name(content, folder(path), mode)?.persist(path)?)
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Gives a file a temporary name. Only Linux can do so without copying it.
fn name(mut content: File, folder: &Path, mode: u32) -> Result<TempPath> {
    let mut named = tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(folder)?;
    // The umask has had its say on these. A drive without permissions refuses any.
    _ = content.set_permissions(named.as_file().metadata()?.permissions());
    let handle = format!("/proc/self/fd/{}", content.as_raw_fd());
    let link = |path: &Path| {
        Ok(nix::unistd::linkat(AT_FDCWD, handle.as_str(), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)?)
    };
    if let Ok(linked) = tempfile::Builder::new().make_in(folder, link) {
        return Ok(linked.into_temp_path());
    }
    content.rewind()?;
    std::io::copy(&mut content, named.as_file_mut())?;
    Ok(named.into_temp_path())
}

/// Fails before any work if [`write`] could not make the file.
pub fn check_writable(path: &Path) -> Result<()> {
    if path.is_dir() {
        bail!("cannot write {}: it is a folder; name a file", path.display());
    }
    if !path.exists() && tempfile::tempfile_in(folder(path)).is_err() {
        bail!("cannot write {}; name a file in a folder that exists and is writable", path.display());
    }
    Ok(())
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_bytes(bytes: &[u8]) -> Result<String> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(bytes)?;
        read_up_to(file.path(), 1 << 20)
    }

    #[test]
    fn files_read_alike_however_they_were_saved() {
        let saved = "\u{feff}né\r\n𝄞\r";
        let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [saved.as_bytes(), &little, &big] {
            assert_eq!(read_bytes(bytes).unwrap(), "né\n𝄞\n");
        }
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_file_has_no_name_until_it_is_whole() {
        let folder = tempfile::tempdir().unwrap();
        let files = || std::fs::read_dir(folder.path()).unwrap().count();
        let path = folder.path().join("copy.sql");
        let fill = |file: &mut File| {
            assert_eq!(files(), 0);
            Ok(file.write_all(b"whole")?)
        };
        assert!(write_with(&path, fill, || bail!("taken")).is_err());
        write_with(&path, fill, || Ok(())).unwrap();
        assert_eq!((files(), read(&path).unwrap()), (1, "whole".into()));
    }

    #[test]
    fn other_encodings_and_large_files_are_refused() {
        let fault = |bytes: &[u8]| read_bytes(bytes).unwrap_err().to_string();
        assert!(fault(b"n\xe9").contains("not UTF-8"));
        assert!(fault(b"a\0b\0").contains("not UTF-8"));
        assert!(fault(&vec![b' '; (1 << 20) + 1]).contains("limit of 1 MiB"));
    }
}
