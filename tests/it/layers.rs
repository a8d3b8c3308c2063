//! The folders of `src/` stand in layers, which `docs/architecture.md` lists.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use regex::Regex;

/// The rows of the manual's table from the top, each with the folders and files that it names.
fn layers() -> Vec<Vec<String>> {
    let manual = std::fs::read_to_string("docs/architecture.md").unwrap();
    let section = manual.split("\n## ").find(|section| section.starts_with("Layers")).unwrap();
    let first_cells =
        section.lines().filter(|line| line.starts_with("| `")).filter_map(|row| row.split('|').nth(1));
    first_cells
        .map(|cell| cell.split(',').map(|name| name.trim_matches([' ', '`']).into()).collect())
        .collect()
}

fn files_in(path: PathBuf) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| files_in(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

fn module_of(file: &Path) -> String {
    let top = file.iter().nth(1).unwrap();
    Path::new(top).file_stem().unwrap().to_string_lossy().into()
}

/// The modules that a file names outside its tests.
fn imports_of(file: &Path) -> BTreeSet<String> {
    let text = std::fs::read_to_string(file).unwrap();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let path = Regex::new(r"crate::(?:(\w+)|\{([^}]*)\})").unwrap();
    let lists = path.captures_iter(code).map(|found| found.extract::<1>().1[0]);
    lists.flat_map(|list| list.split(',')).map(|name| name.trim().into()).collect()
}

#[test]
fn a_folder_imports_only_from_the_layers_below_it() {
    let layers = layers();
    let layer_of = |module: &str| layers.iter().position(|names| names.iter().any(|name| name == module));
    let mut faults = BTreeSet::new();
    for file in files_in("src".into()).iter().filter(|file| !file.ends_with("tests.rs")) {
        let module = module_of(file);
        if ["lib", "main", "testing"].contains(&module.as_str()) {
            continue;
        }
        let own = layer_of(&module).unwrap_or_else(|| panic!("the manual gives `{module}` no layer"));
        let is_not_below =
            |other: &String| *other != module && layer_of(other).is_some_and(|layer| layer <= own);
        let wrong = imports_of(file).into_iter().filter(is_not_below);
        faults.extend(wrong.map(|other| format!("{} imports {other}", file.display())));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
