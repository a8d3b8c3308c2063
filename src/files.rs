//! Reads and writes users' files.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail};

/// A text file without its byte order mark, and with `\n` for every line end.
pub fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>()).ok()
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    let Some(text) = text else {
        bail!("{} is not UTF-8 text; save it as UTF-8", path.display());
    };
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Replaces a file whole, or leaves it as it was.
pub fn write(path: &Path, text: &str) -> Result<()> {
    write_with(path, |file| Ok(file.write_all(text.as_bytes())?))
}

/// As [`write`], for content that `fill` makes as it goes.
pub fn write_with(path: &Path, fill: impl FnOnce(&mut std::fs::File) -> Result<()>) -> Result<()> {
    let attempt = || -> Result<()> {
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return fill(&mut std::fs::File::create(path)?);
        }
        let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o666);
        let mut file = tempfile::Builder::new().permissions(permissions).tempfile_in(folder(path))?;
        fill(file.as_file_mut())?;
        file.persist(path)?;
        Ok(())
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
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
